"""The Hessian at one point, from differences of gradients, in units of conditional widths.

A small one is measured column by column. In a large one, each nudge moves all the coordinates that
leave one remainder by a prime. A few primes then give each entry several readings, and it is
believed if they agree. What is known is taken out of the readings, which uncovers more (as in
Berinde, Indyk and Ružić's sparse matching pursuit, 2008). That takes about 4√dim gradients.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from gaul_jax.core import cores

Rows: TypeAlias = Float[np.ndarray, "row dim"]
Gradients: TypeAlias = Callable[[Rows], Rows]  # NaN outside the support

_NUDGE = 0.01  # in widths: rounding in float32 and curvature each cost about a hundredth
_PRIMES, _LEAST_PRIME = 4, 100  # one reading of four may be spoilt, and few are in a row of 30
_LARGEST, _PASSES = 10, 6  # readings that a pass follows up, in each row; and the passes
_AGREE, _FAINT = 0.1, 1e-3  # the relative gap between readings of one entry; an entry that is noise
_ROWS_AT_ONCE = 2048
# An eigenvalue that only a term in the sum of many coordinates reaches: a band of n has at most n.
_SWAMPING, MAX_SUMS, _POWER_ITERATIONS = 20.0, 8, 3


class Point(NamedTuple):
    position: Float[np.ndarray, " dim"]
    widths: Float[np.ndarray, " dim"]
    gradients_at: Gradients

    def times(self, directions: sparse.csr_array) -> Float[np.ndarray, "dim direction"]:
        """The product with minus the Hessian; or 0, where a nudge leaves the support."""
        rows = np.vstack([np.zeros(len(self.widths)), directions.toarray()])
        rows *= _NUDGE * self.widths
        rows += self.position
        found = self.gradients_at(rows)
        changes = (found[0] - found[1:]) * (self.widths / _NUDGE)
        return np.nan_to_num(changes.T.astype(np.float32, order="C"), posinf=0, neginf=0)

    def columns(self, some: Int[np.ndarray, " column"]) -> Float[np.ndarray, "dim column"]:
        return self.times(sparse.eye_array(len(self.widths), format="csr")[some])


class Hessian(NamedTuple):
    matrix: sparse.csr_array
    unread: Float[np.ndarray, " dim"]  # the sum of the squares in each row that could not be placed
    sums: Float[np.ndarray, "dim direction"]  # S, where the matrix is without S·Sᵀ


def _primes(dim: int) -> list[int]:
    """Any two of them tell all coordinates apart."""
    numbers = itertools.count(max(_LEAST_PRIME, math.isqrt(dim) + 1))
    primes = (n for n in numbers if all(n % k for k in range(2, math.isqrt(n) + 1)))
    return list(itertools.islice(primes, _PRIMES))


def most_gradients(dim: int) -> int:
    """Besides those for the hubs."""
    return 1 + min(dim, sum(_primes(dim))) + 2 * (1 + MAX_SUMS)


def _without_sums(
    point: Point, readings: np.ndarray, directions: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """A soft sum-to-zero term couples everything. It is one direction, and left to the metric."""
    axes = readings[:, np.argsort(-np.sum(readings**2, axis=0))[:MAX_SUMS]]
    for _ in range(_POWER_ITERATIONS):
        axes = np.linalg.qr(readings @ (readings.T @ axes))[0]
    if np.linalg.norm(readings.T @ axes, 2) < _SWAMPING:
        return readings, axes[:, :0]
    for _ in range(2):  # the readings point the way, and products with the Hessian itself are exact
        units = np.abs(axes := np.linalg.qr(axes)[0]).max(axis=0)
        before, axes = axes, point.times(sparse.csr_array((axes / units).T)) * units
    values, vectors = np.linalg.eigh(before.T @ axes)
    sums = axes @ vectors[:, values > _SWAMPING] / np.sqrt(values[values > _SWAMPING])
    return readings - sums @ (directions @ sums).T.astype(np.float32), sums


def _believed(
    readings: np.ndarray, sizes: np.ndarray, turn: int, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and values. Two large readings point to a column, and the others check it."""
    primes = _primes(dim := sizes.shape[1])
    firsts = np.cumsum([0, *primes])
    one, other = list(itertools.combinations(range(_PRIMES), 2))[turn]
    parts = (-np.abs(readings[rows, firsts[i] : firsts[i + 1]]) for i in (one, other))
    a, b = (np.argpartition(part, _LARGEST)[:, :_LARGEST] for part in parts)
    p, q = primes[one], primes[other]
    columns = a[:, :, None] + p * ((b[:, None] - a[:, :, None]) * pow(p, -1, q) % q)
    rows = np.broadcast_to(rows[:, None, None], columns.shape)[columns < dim]
    columns = columns[columns < dim]
    places = firsts[:-1, None] + columns % np.array(primes)[:, None]
    each = np.sort(readings[rows, places] / sizes[:, columns], axis=0)
    values, gaps = (each[1] + each[2]) / 2, np.minimum(each[2] - each[0], each[3] - each[1])
    is_sure = (gaps < _AGREE * np.abs(values)) & (np.abs(values) > _FAINT) & np.isfinite(values)
    return rows[is_sure], columns[is_sure], values[is_sure]


def _symmetric(matrix: sparse.csr_array) -> sparse.csr_array:
    """The mean of an entry and its mirror image, or else whichever is known."""
    is_known = (matrix != 0).astype(np.float32)
    return sparse.csr_array((matrix + matrix.T).multiply((is_known + is_known.T).power(-1)))


def _decoded(
    readings: np.ndarray, directions: sparse.csr_array, sizes: np.ndarray
) -> sparse.csr_array:
    dim = len(readings)
    found = sparse.csr_array((dim, dim), dtype=np.float32)
    for turn in range(_PASSES):
        rows = np.flatnonzero(np.abs(readings).max(axis=1) > _FAINT)
        shares = np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE)
        parts = cores.map_threads(functools.partial(_believed, readings, sizes, turn), shares)
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        new = _symmetric(sparse.csr_array((values, (rows, columns)), (dim, dim)))
        explained = (new @ directions.T).tocoo()
        readings[explained.coords] -= explained.data
        found += new
    return found


def measure(point: Point, hubs: Int[np.ndarray, " hub"]) -> Hessian:
    """The columns of the `hubs` are measured alone, since their entries are many and small."""
    dim = len(point.widths)
    if dim <= sum(_primes(dim)):
        matrix = point.columns(np.arange(dim))
        matrix, sums = _without_sums(
            point, (matrix + matrix.T) / 2, sparse.eye_array(dim, format="csr")
        )
        return Hessian(sparse.csr_array(matrix * (np.abs(matrix) > _FAINT)), np.zeros(dim), sums)

    # Of unequal sizes, so that equal entries neither cancel nor pass for one another.
    rng, primes, everyone = np.random.default_rng(0), _primes(dim), np.arange(dim)
    sizes = rng.choice([-1, 1], (_PRIMES, dim)) * rng.uniform(0.5, 1.5, (_PRIMES, dim))
    sizes = np.where(np.isin(everyone, hubs), 0, sizes).astype(np.float32)
    by_prime = (
        ((size, (everyone % p, everyone)), (p, dim)) for size, p in zip(sizes, primes, strict=True)
    )
    directions = sparse.vstack(list(itertools.starmap(sparse.csr_array, by_prime)), format="csr")
    alone = sparse.eye_array(dim, format="csr")[hubs]
    columns, readings = np.hsplit(point.times(sparse.vstack([alone, directions])), [len(hubs)])
    of_hubs = sparse.csr_array(columns) @ alone
    readings[hubs] = 0
    readings, sums = _without_sums(point, readings, directions)
    with np.errstate(all="ignore"):
        matrix = _decoded(readings, directions, sizes)
    matrix = matrix + _symmetric(of_hubs)
    own = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1)
    unread = np.einsum("dr,dr->d", readings, readings) / np.sum(sizes**2, axis=0).mean()
    matrix.setdiag(own)
    return Hessian(matrix, unread, sums)


def strongest(one: sparse.csr_array, other: sparse.csr_array) -> sparse.csr_array:
    """The first, but with each coupling that is over twice as strong in the other."""
    other = other - sparse.diags_array(other.diagonal())
    is_stronger = abs(other) > 2 * abs(one)
    return sparse.csr_array(one + (other - one).multiply(is_stronger))
