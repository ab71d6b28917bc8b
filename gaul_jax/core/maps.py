"""Invertible maps from straight coordinates y to the user's x, with exact Jacobians.

Each has `inverse(x)` and `forward(y)`. They take JAX or NumPy arrays, with any leading axes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from gaul_jax.core.vectors import add, put, take, times, times_transposed

FORMS = 5  # the linear functions of its parents that a member has: a, b and three means
_MAX_LOG_PRECISION = 80.0  # its exponential is finite in float32
_NEWTON_STEPS = 20  # each halves a distant start, so these reach from 10⁸ widths
_TINY = 1e-30
_BY_MEMBER = (
    *("members", "is_counted", "partners"),
    *("hub_slopes", "partner_slopes", "constants", "shape", "signs"),
)


class Image(NamedTuple):
    """x, and the two ways between a log-density's gradients in x and, with the Jacobian, in y."""

    position: Any
    log_jacobian: Any
    pull: Callable[[Any], Any]  # from x to y
    push: Callable[[Any], Any]

    def then(self, mapping: Any) -> "Image":
        outer = mapping.forward(self.position)
        return Image(
            outer.position,
            self.log_jacobian + outer.log_jacobian,
            lambda g: self.pull(outer.pull(g)),
            lambda g: outer.push(self.push(g)),
        )


class ChainRule(NamedTuple):
    """It turns derivatives in a member's m and log s into derivatives in its forms."""

    cos: Any  # √w
    sin: Any  # √(1 − w)
    tilt: Any  # the derivative of m in a, and of −m in b

    def __call__(self, by_mean: Any, by_log_scale: Any) -> list[Any]:
        w, rest, by_gap, half = self.cos**2, self.sin**2, by_mean * self.tilt, by_log_scale / 2
        by_means = by_mean * w, by_mean * rest, by_mean * self.cos * self.sin
        return [by_gap - half * w, -by_gap - half * rest, *by_means]


Conditional: TypeAlias = tuple[Any, Any, ChainRule]


def conditional(forms: Any, signs: Any) -> Conditional:
    """A member's mean m and scale s, given the `FORMS` values on the first axis of `forms`.

    Two precisions add, as a prior's and the data's do: 1/s² = eᵃ + eᵇ. Or, for a sign of −1, two
    variances do, as they do for the mean of a group: s² = e⁻ᵃ + e⁻ᵇ. With w as the share of the
    first term, the mean is w·m₁ + (1 − w)·m₂ + √(w(1 − w))·m₃.
    """
    xp, means = forms.__array_namespace__(), forms[2:]
    roots = xp.exp(xp.clip(forms[:2], -_MAX_LOG_PRECISION, _MAX_LOG_PRECISION) * (signs / 2))
    total = roots[0] ** 2 + roots[1] ** 2
    unit = xp.sqrt(1 / total)  # XLA does not vectorise 1/√
    cos, sin, scale = roots[0] * unit, roots[1] * unit, xp.where(signs > 0, unit, unit * total)
    w, rest, mixed = cos**2, sin**2, cos * sin
    tilt = signs * mixed * (mixed * (means[0] - means[1]) + (0.5 - w) * means[2])
    return w * means[0] + rest * means[1] + mixed * means[2], scale, ChainRule(cos, sin, tilt)


def skewed(y: Any, shape: Any) -> tuple[Any, Any, Any]:
    """u, its slope, and the derivative of its log slope.

    With r = √(1 + y²), u = knee + width·(y + skew·r + tail·(r ± y)²). The first terms are Jones and
    Pewsey's sinh-arcsinh map. The last has the sign of the skew, and makes its tail exponential.
    """
    xp, (knee, width, skew, tail) = y.__array_namespace__(), shape
    root, side = xp.sqrt(1 + y**2), xp.sign(skew)
    far = tail * (root + side * y) ** 2
    tilt = root + skew * y + 2 * far
    bend = (skew + 2 * far * (2 * side * root - y)) / ((1 + y**2) * tilt)
    return knee + width * (y + skew * root + side * far), width * tilt / root, bend


def unskewed(u: Any, shape: Any) -> Any:
    """Exact without a tail. With one, Newton's method goes on from there, and cannot overshoot."""
    xp, (knee, width, skew, tail) = u.__array_namespace__(), shape
    scaled, rest = (u - knee) / width, 1 - skew**2
    y = (scaled - skew * xp.sqrt(scaled**2 + rest)) / rest

    def newton(y: Any, _: Any) -> Any:
        found, slope, _ = skewed(y, shape)
        return y - (found - u) / slope

    if isinstance(u, np.ndarray):
        if (has_tail := tail > 0).any():
            u, shape = u[..., has_tail], shape[:, has_tail]
            y[..., has_tail] = functools.reduce(newton, range(_NEWTON_STEPS), y[..., has_tail])
        return y
    return lax.fori_loop(0, _NEWTON_STEPS, lambda i, y: newton(y, i), y)


def partner_factor(features: Any, powers: Any, gains: Any) -> tuple[Any, Any]:
    """What multiplies the partners of a `Layer`, and its derivative in each hub's feature."""
    xp = features.__array_namespace__()
    exponent, line = (xp.sum(features * each, axis=-1, keepdims=True) for each in (powers, gains))
    size = xp.exp(exponent)
    return size * (1 + line), size * ((1 + line) * powers + gains)


class _Derivatives(NamedTuple):
    """What `Layer.apply` leaves for the gradient, for each member."""

    by_y: Any  # of x
    bend: Any  # of the log-Jacobian, in y
    by_log_scale: Any  # of x
    chain_rule: ChainRule


class Layer(NamedTuple):
    """x = m + s·skewed(y) for each member, given the hubs that all share and a partner of its own.

    No parent is a member. The forms of `conditional` are linear in the parents' features.
    """

    members: Int[Any, " member"]
    is_counted: Bool[Any, " member"]  # False for a repeat, which only fills the shape
    hubs: Int[Any, " hub"]
    is_logged: Bool[Any, " hub"]  # its feature is log |x|, and not x
    centres: Float[Any, " hub"]  # taken from that
    is_squared: Bool[Any, " hub"]  # and the difference is squared
    partners: Int[Any, " member"]
    powers: Float[Any, " hub"]  # with f the hubs' features, a partner's is x·exp(powers·f)
    gains: Float[Any, " hub"]  # times 1 + gains·f, which can change its sign
    hub_slopes: Float[Any, "hub form member"]
    partner_slopes: Float[Any, "form member"]
    constants: Float[Any, "form member"]
    shape: Float[Any, "4 member"]  # knee, width, a skew in (−1, 1), and a tail ≥ 0
    signs: Float[Any, " member"]  # of `conditional`

    @property
    def parents(self) -> Any:
        return self.hubs.__array_namespace__().concatenate([self.hubs, self.partners])

    def of(self, some: Any) -> "Layer":
        """With these of its members."""
        return self._replace(**{name: getattr(self, name)[..., some] for name in _BY_MEMBER})

    def features(self, hubs: Any) -> tuple[Any, Any]:
        """And their derivatives."""
        xp = hubs.__array_namespace__()
        plain = xp.where(self.is_logged, xp.log(xp.abs(hubs) + _TINY), hubs) - self.centres
        factor = xp.where(self.is_squared, plain, 1)
        slope = xp.where(self.is_squared, 2 * plain, 1) / xp.where(self.is_logged, hubs, 1)
        return factor * plain, slope

    def parent_features(self, y: Any) -> tuple[Any, Any, Any, Any, Any]:
        """The hubs' features and their derivatives; the partners; and their `partner_factor`."""
        parents, count = take(y, self.parents), len(self.hubs)
        features, slopes = self.features(parents[..., :count])
        factor = partner_factor(features, self.powers, self.gains)
        return features, slopes, parents[..., count:], *factor

    def forms(self, y: Any) -> Any:
        xp, (features, _, partners, factor, _) = y.__array_namespace__(), self.parent_features(y)
        forms = self.partner_slopes * (factor * partners)[..., None, :]
        forms += self.constants
        if xp is np:
            forms += times(features, self.hub_slopes.reshape(len(self.hubs), -1)).reshape(
                forms.shape
            )
        else:  # for a product, XLA would first copy this layer's slopes out of the stack
            by_hubs = (features[..., i, None, None] * row for i, row in enumerate(self.hub_slopes))
            forms = lax.optimization_barrier(sum(by_hubs, forms))
        return xp.moveaxis(forms, -2, 0)

    def conditional(self, y: Any) -> Conditional:
        """It is the same at x as at y, so the methods below can be `given` it."""
        return conditional(self.forms(y), self.signs)

    def apply(self, y: Any, given: Conditional | None = None) -> tuple[Any, Any, _Derivatives]:
        """x, each member's log-Jacobian, and the derivatives of both."""
        xp, (mean, scale, chain_rule) = y.__array_namespace__(), given or self.conditional(y)
        u, slope, bend = skewed(take(y, self.members), self.shape)
        found = _Derivatives(scale * slope, bend, scale * u, chain_rule)
        x = put(y, self.members, mean + found.by_log_scale)
        return x, xp.where(self.is_counted, xp.log(found.by_y), 0), found

    def _on_parents(self, y: Any, derivatives: _Derivatives, by_member: Any) -> Any:
        xp, (_, slopes, partners, factor, rise) = y.__array_namespace__(), self.parent_features(y)
        by_member = xp.where(self.is_counted, by_member, 0)
        by_log_scale = by_member * derivatives.by_log_scale + self.is_counted
        each = derivatives.chain_rule(by_member, by_log_scale)
        by_hub = times_transposed(
            xp.concatenate(each, axis=-1), self.hub_slopes.reshape(len(self.hubs), -1)
        )
        by_partner = sum(by_form * self.partner_slopes[i] for i, by_form in enumerate(each))
        by_hub += rise * xp.sum(by_partner * partners, axis=-1, keepdims=True)
        return xp.concatenate([by_hub * slopes, by_partner * factor], axis=-1)

    def pull(self, x: Any, derivatives: _Derivatives, g: Any) -> Any:
        own = take(g, self.members)
        g = put(g, self.members, own * derivatives.by_y + derivatives.bend)
        return add(g, self.parents, self._on_parents(x, derivatives, own))

    def push(self, x: Any, derivatives: _Derivatives, g: Any) -> Any:
        own = (take(g, self.members) - derivatives.bend) / derivatives.by_y
        return add(put(g, self.members, own), self.parents, -self._on_parents(x, derivatives, own))

    def forward(self, y: Any, given: Conditional | None = None) -> Image:
        x, log_jacobians, derivatives = self.apply(y, given)
        ways = (functools.partial(way, x, derivatives) for way in (self.pull, self.push))
        if isinstance(y, np.ndarray):  # or the order of the sum would depend on the rows' number
            log_jacobians = np.ascontiguousarray(log_jacobians)
        return Image(x, log_jacobians.sum(axis=-1), *ways)

    def inverse(self, x: Any, given: Conditional | None = None) -> Any:
        mean, scale, _ = given or self.conditional(x)
        return put(x, self.members, unskewed((take(x, self.members) - mean) / scale, self.shape))


class Rotation(NamedTuple):
    """x = y·axes, where `is_used`. The two matrices are inverses, with a determinant of ±1."""

    is_used: Bool[Any, ""]
    axes: Float[Any, "dim dim"]
    dual: Float[Any, "dim dim"]

    def _apply(self, product: Callable[[Any, Any], Any], matrix: Any, vector: Any) -> Any:
        if isinstance(vector, np.ndarray):
            return product(vector, matrix) if self.is_used else vector
        return lax.cond(self.is_used, product, lambda same, _: same, vector, matrix)

    def forward(self, y: Any) -> Image:
        ways = (functools.partial(self._apply, times_transposed, matrix) for matrix in self[1:])
        return Image(self._apply(times, self.axes, y), 0, *ways)

    def inverse(self, x: Any) -> Any:
        return self._apply(times, self.dual, x)


class Coordinates(NamedTuple):
    """From y to x: the first `depth` layers, parents before their members, and then a rotation.

    The layers have one shape, and a compiled loop goes over as many as there are. So one program
    serves for any coordinates, and costs nothing while there are none.
    """

    depth: Int[Any, ""]
    layers: Layer  # with a leading axis
    rotation: Rotation | None
    order: Int[Any, " dim"]  # each coordinate's layer, or −1

    @property
    def dim(self) -> int:
        return len(self.order)

    @property
    def is_hub(self) -> Bool[Any, " dim"]:
        has_members = (self.layers.hub_slopes != 0).any(axis=(2, 3))
        is_named = self.layers.hubs[..., None] == self.order.__array_namespace__().arange(self.dim)
        return (is_named & has_members[..., None]).any(axis=(0, 1))

    def used_layers(self) -> list[Layer]:
        """In NumPy, and without their repeats."""
        layers = (Layer(*(field[i] for field in self.layers)) for i in range(self.depth))
        return [layer.of(layer.is_counted) for layer in layers]

    def _fold(self, action: Callable[..., Any], carry: Any, *, backwards: bool = False) -> Any:
        def turn(number: Any, carry: Any) -> Any:
            index = self.depth - 1 - number if backwards else number
            return action(index, _row(self.layers, index), carry)

        return lax.fori_loop(jnp.int32(0), self.depth, turn, carry)

    def _forward_in_a_loop(self, y: Array) -> Image:
        most, size = self.layers.members.shape

        def apply(index: Any, layer: Layer, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            x, log_jacobians, derivatives = layer.apply(carry[0])
            row = jnp.stack(jax.tree.leaves(derivatives))
            return x, carry[1] + log_jacobians, _with_row(carry[2], index, row)

        shape = (*y.shape[:-1], size)
        leaves, parts = jax.tree.flatten(_Derivatives(0, 0, 0, ChainRule(0, 0, 0)))
        room = jnp.zeros((most, len(leaves), *shape), y.dtype)  # one array is filled once
        first = y, jnp.zeros(shape, y.dtype), room
        # Later layers leave a layer's parents as they are, so x serves each of them.
        x, log_jacobians, derivatives = self._fold(apply, first)

        def through(way: Callable[..., Any], backwards: bool, g: Any) -> Any:
            def act(index: Any, layer: Layer, g: Any) -> Any:
                return way(layer, x, jax.tree.unflatten(parts, _row(derivatives, index)), g)

            return self._fold(act, g, backwards=backwards)

        return Image(
            x,
            log_jacobians.sum(axis=-1),
            functools.partial(through, Layer.pull, True),
            functools.partial(through, Layer.push, False),
        )

    def forward(self, y: Any) -> Image:
        if isinstance(y, np.ndarray):
            image = functools.reduce(Image.then, self.used_layers(), Image(y, 0, _same, _same))
        else:
            image = self._forward_in_a_loop(y)
        return image.then(self.rotation) if self.rotation else image

    def inverse(self, x: Any) -> Any:
        x = self.rotation.inverse(x) if self.rotation else x
        if isinstance(x, np.ndarray):
            return functools.reduce(lambda x, layer: layer.inverse(x), self.used_layers()[::-1], x)
        return self._fold(lambda _, layer, x: layer.inverse(x), x, backwards=True)


def _same(gradient: Any) -> Any:
    return gradient


def _row(stacked: Any, index: Array) -> Any:
    options: dict[str, Any] = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, index, **options), stacked)


def _with_row(stacked: Any, index: Array, row: Any) -> Any:
    write = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda array, new: write(array, new, index, 0), stacked, row)
