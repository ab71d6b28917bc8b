"""Run a jaxpr as far as its known inputs allow, and watch where it reads arrays by index."""

import functools
import math
from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

Values: TypeAlias = list[Array | None]  # None is unknown
Furthest: TypeAlias = dict[int, Array]  # by `Read.number`: the largest index on each axis
Alter: TypeAlias = Callable[["Read", Array, Array], Array]  # (read, values, are stray) -> values

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


class Read(NamedTuple):
    """A `gather` or a `dynamic_slice`. Indices are unsigned, so a negative one is too large."""

    number: int
    equation: JaxprEqn

    @property
    def axes(self) -> Sequence[int]:
        numbers = self.equation.params.get("dimension_numbers")
        return numbers.start_index_map if numbers else range(len(self.equation.invars) - 1)

    @property
    def sizes(self) -> np.ndarray:
        return np.take(_shape(self.equation.invars[0]), self.axes)

    @property
    def limits(self) -> np.ndarray:
        """The last index in range on each axis."""
        widths = np.take(self.equation.params["slice_sizes"], self.axes)
        return (self.sizes - widths).astype(np.uint32)

    @property
    def fills(self) -> bool:
        return self.equation.params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP

    def indices(self, *given: Array) -> Array:
        """With a last axis for `axes`."""
        joined = given[0] if self.equation.primitive is lax.gather_p else jnp.stack(given)
        if joined.dtype.itemsize > 4:
            joined = jnp.clip(joined.astype(np.int64), -(2**31), 2**31 - 1)
        return joined.astype(np.uint32)

    def are_stray(self, indices: Array) -> Array:
        """For each value that is read."""
        stray, shape = (indices > self.limits).any(-1), _shape(self.equation.outvars[0])
        numbers = self.equation.params.get("dimension_numbers")
        rows = [i for i in range(len(shape)) if numbers and i not in numbers.offset_dims]
        return lax.broadcast_in_dim(stray, shape, rows)


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def is_unguarded(equation: JaxprEqn) -> bool:
    """Whether it reads by index, and its author may not have said what to do out of range."""
    if equation.primitive not in (lax.gather_p, lax.dynamic_slice_p):
        return False
    if not (read := Read(0, equation)).axes or read.fills:  # NaN is the default of `jnp.take`
        return read.fills and math.isnan(abs(equation.params["fill_value"] or 0))
    if equation.params.get("mode") == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return True
    # `x[i]` and `x.at[i].get(mode="clip")` make the same slice, and `vmap` makes that a gather
    # that clips. Only the calls that led here tell them apart.
    traceback = equation.source_info.traceback
    codes: list[CodeType] = traceback.raw_frames()[0] if traceback else []
    callers = {code.co_qualname for code in codes}
    return "dynamic_slice" in callers and "_IndexUpdateRef.get" not in callers


def _merged(*parts: Furthest) -> Furthest:
    merged: Furthest = {}
    for part in parts:
        merged |= {n: jnp.maximum(merged[n], x) if n in merged else x for n, x in part.items()}
    return merged


def _nothing(like: Furthest) -> Furthest:
    return {number: jnp.zeros(x.shape, x.dtype) for number, x in like.items()}


def _only(values: Values, like: Values) -> Values:
    return [None if other is None else x for x, other in zip(values, like, strict=True)]


def _steady(turn: Callable[[Values], tuple[Values, Any]], carry: Values) -> Values:
    """The part of a loop's carry that is known at every turn."""
    known = _only(carry, jax.eval_shape(turn, carry)[0])
    is_steady = [x is None for x in known] == [x is None for x in carry]
    return known if is_steady else _steady(turn, known)


class Watcher(NamedTuple):
    """Runs nothing that has an effect. Without `alter`, it runs no callback at all."""

    reads: dict[int, Read]  # by the id of their equation
    alter: Alter | None = None

    def run(self, jaxpr: Any, inputs: Values) -> tuple[Values, Furthest]:
        constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def look_up(atoms: Sequence[Any]) -> Values:
            return [x.val if isinstance(x, Literal) else values.get(x) for x in atoms]

        found = []
        for equation in jaxpr.eqns:
            outputs, furthest = self._apply(equation, look_up(equation.invars))
            values.update(zip(equation.outvars, outputs, strict=False))
            found.append(furthest)
        return look_up(jaxpr.outvars), _merged(*found)

    def _apply(self, equation: JaxprEqn, inputs: list[Any]) -> tuple[Values, Furthest]:
        name, parameters = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(parameters.get("call_jaxpr") or parameters["jaxpr"], inputs)
        if name in ("scan", "while", "cond"):
            return getattr(self, f"_{name}")(equation, inputs)
        outputs: Any = []
        may_run = not equation.effects and (self.alter or "callback" not in name)
        if may_run and all(x is not None for x in inputs):
            with equation.ctx.manager:
                outputs = equation.primitive.bind(*inputs, **parameters)
            outputs = outputs if equation.primitive.multiple_results else [outputs]
        read = self.reads.get(id(equation))
        if read is None or any(x is None for x in inputs[1:]):
            return outputs, {}
        indices = read.indices(*map(jnp.asarray, inputs[1:]))
        if outputs and self.alter:
            outputs = [self.alter(read, outputs[0], read.are_stray(indices))]
        return outputs, {read.number: indices.max(tuple(range(indices.ndim - 1)), initial=0)}

    def _scan(self, equation: JaxprEqn, inputs: Values) -> tuple[Values, Furthest]:
        body, length, reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))

        def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(_shape(a) == b.shape for a, b in zip(outer, inner, strict=True))

        carried = unstacked(equation.outvars, body.out_avals)
        whole = unstacked(equation.invars, body.in_avals)
        fixed, carry, rows = (
            inputs[: whole - carried],
            inputs[whole - carried : whole],
            inputs[whole:],
        )

        def turn(carry: Values, row: Values) -> tuple[Values, tuple[Values, Furthest]]:
            outputs, furthest = self.run(body, fixed + carry + row)
            return _only(outputs[:carried], carry), (outputs[carried:], furthest)

        row = jax.tree.map(lambda x: lax.full_like(x, 0, shape=x.shape[1:]), rows)
        carry = _steady(lambda carry: turn(carry, row), carry)
        carry, results = lax.scan(turn, carry, rows, length, reverse)
        stacked, furthest = results
        return carry + stacked, {n: x.max(0, initial=0) for n, x in furthest.items()}

    def _while(self, equation: JaxprEqn, inputs: Values) -> tuple[Values, Furthest]:
        given = equation.params
        first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]

        def goes_on(carry: Values) -> Array | None:
            return self.run(given["cond_jaxpr"], inputs[:first] + carry)[0][0]

        def turn(carry: Values) -> tuple[Values, Furthest]:
            outputs, furthest = self.run(given["body_jaxpr"], inputs[first:second] + carry)
            return _only(outputs, carry), furthest

        def noted(state: tuple[Values, Furthest]) -> tuple[Values, Furthest]:
            carry, furthest = turn(state[0])
            return carry, _merged(state[1], furthest)

        carry = _steady(turn, inputs[second:])
        test = jax.eval_shape(goes_on, carry)
        if test is None or test.shape:  # of unknown or mixed length, so we see its first turn
            return [], turn(inputs[second:])[1]
        nothing = _nothing(jax.eval_shape(turn, carry)[1])
        return lax.while_loop(lambda state: goes_on(state[0]), noted, (carry, nothing))

    def _cond(self, equation: JaxprEqn, inputs: Values) -> tuple[Values, Furthest]:
        branches = [functools.partial(self.run, b, inputs[1:]) for b in equation.params["branches"]]
        if inputs[0] is None:
            return [], _merged(*(branch()[1] for branch in branches))
        outputs, parts = zip(*map(jax.eval_shape, branches), strict=True)
        known, nothing = functools.reduce(_only, outputs), _merged(*map(_nothing, parts))

        def alike(branch: Callable[[], tuple[Values, Furthest]]) -> tuple[Values, Furthest]:
            outputs, furthest = branch()
            return _only(outputs, known), nothing | furthest

        return lax.switch(inputs[0], [functools.partial(alike, branch) for branch in branches])
