"""What files of the released formats 1 to 3 lack, and the one thing that only they have."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from gaul_jax.core.maps import Image
from gaul_jax.core.vectors import times

# The axes of the arrays of `Noncentring`, as `storage` names them.
AXES = {"noncentring": "d", **{f"noncentring/{x}": "pd" for x in ("parents", "loading", "slope")}}


def upgraded(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """As the current format has them. What a file lacks gets the value that its run had in effect.

    Format 3 also has `emphasis/…`, a weight on the steps that left the target as it was.
    """
    if header["version"] >= 4:
        return header, arrays
    absent = {"settings/curvature": np.zeros_like(arrays["settings/step_size"])}
    if header["version"] == 1:
        absent["settings/num_integration_steps"] = np.array(1, np.int32)
    if (centres := arrays.get("layers/centres")) is not None:
        absent |= dict.fromkeys(("layers/powers", "layers/gains"), np.zeros_like(centres))
        absent["layers/signs"] = np.ones_like(arrays["layers/members"], centres.dtype)
    return {"moved_chains": [], "could_learn": True} | header, absent | arrays


class Noncentring(NamedTuple):
    """The map of format 2, with the functions of `core.maps`: x = c + exp(l)·(y − c).

    With z = parents·x: c = apex + z·loading, and l = −½ log(1 + exp(knee − z·slope)) + shift.
    Every entry is zero for a coordinate that is left alone, as the parents are.
    """

    parents: Float[Array, "parent dim"]  # each row picks one coordinate, or none
    loading: Float[Array, "parent dim"]
    slope: Float[Array, "parent dim"]
    apex: Float[Array, " dim"]
    knee: Float[Array, " dim"]
    shift: Float[Array, " dim"]

    @property
    def dim(self) -> int:
        return len(self.apex)

    def _at(self, x: Any) -> tuple[Any, Any, Any]:
        """c, l, and the derivative of l in z·slope."""
        xp, z = x.__array_namespace__(), times(x, self.parents.T)
        depth = self.knee - times(z, self.slope)
        narrowing = xp.logaddexp(depth, xp.zeros_like(depth))
        log_scale = xp.where((self.slope != 0).any(axis=0), self.shift - narrowing / 2, 0)
        return self.apex + times(z, self.loading), log_scale, xp.exp(depth - narrowing) / 2

    def forward(self, y: Any) -> Image:
        apex, log_scale, rate = self._at(y)
        scale = y.__array_namespace__().exp(log_scale)

        def on_parents(g: Any) -> Any:
            by_scale = times(rate * (g * scale * (y - apex) + 1), self.slope.T)
            return times(by_scale + times(g - scale * g, self.loading.T), self.parents)

        return Image(
            apex + scale * (y - apex),
            log_scale.sum(axis=-1),
            lambda g: scale * g + on_parents(g),
            lambda g: g / scale - on_parents(g / scale),
        )

    def inverse(self, x: Any) -> Any:
        apex, log_scale, _ = self._at(x)
        return apex + x.__array_namespace__().exp(-log_scale) * (x - apex)
