"""The words of a warning that depend on which function the user called."""

from typing import NamedTuple


class Advice(NamedTuple):
    warmup: str | None = "num_warmup"
    more_draws: str = "Take more draws with gaul_jax.resume"
    this_many: str = "take about {more:,.0f} more draws with gaul_jax.resume"
    after_interrupt: str = "; gaul_jax.resume goes on from them"
    summary: str = "result.summary()"
    tempering: str = "gaul_jax.temper, which weighs the modes"
    sign: str = "check that the function returns the log-density and not its negative"
    precision: str = (
        'Call jax.config.update("jax_enable_x64", True) first, and give the start and the data '
        "in float64"
    )


BY_LIBRARY = {
    None: Advice(),
    "numpyro": Advice(
        tempering="gaul_jax.interop.numpyro.temper, which weighs the modes",
        sign="check the sign of any numpyro.factor",
        precision='Call jax.config.update("jax_enable_x64", True) first, and give the data in '
        "float64",
    ),
    "pymc": Advice(
        warmup="tune",
        more_draws="Sample again with more draws",
        this_many="sample again with draws={total:.0f}",
        after_interrupt="",
        summary="arviz.summary",
        tempering="gaul_jax.interop.pymc.temper, which weighs the modes",
        sign="check the sign of any pm.Potential",
        precision='Build the model in float64, with pytensor.config.floatX = "float64"',
    ),
}


def tempered(advice: Advice) -> Advice:
    """A run of `temper` cannot be resumed, and its warm-up has no option."""
    return advice._replace(
        warmup=None,
        more_draws="Run again with more draws",
        this_many="run again with {total:,.0f} draws a chain",
        after_interrupt="",
        summary="result.summary()",
        tempering="more draws",
    )
