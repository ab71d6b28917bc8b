"""NumPyro models: `sample(key, model)`, or `MCMC(GAUL(model), ...)`."""

from gaul_jax.core.extras import require

require("numpyro", extra="numpyro")

from gaul_jax.interop.numpyro.kernel import GAUL  # noqa: E402
from gaul_jax.interop.numpyro.sampling import sample  # noqa: E402
from gaul_jax.interop.numpyro.tempering import temper  # noqa: E402

__all__ = ["GAUL", "sample", "temper"]
