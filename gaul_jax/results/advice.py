"""The words of a warning that depend on which function the user called."""

from typing import NamedTuple


class Advice(NamedTuple):
    warmup: str | None = "num_warmup"
    resume: str | None = "gaul_jax.resume"
    again: str = ""  # for a caller, such as Bambi, whose result cannot be resumed
    summary: str = "result.summary()"
    tempering: str = "gaul_jax.temper, which weighs the modes"
    sign: str = "check that the function returns the log-density and not its negative"
    precision: str = (
        'Call jax.config.update("jax_enable_x64", True) first, and give the start and the data '
        "in float64"
    )

    @property
    def more_draws(self) -> str:
        return f"Take more draws with {self.resume}" if self.resume else "Run again with more draws"

    @property
    def after_interrupt(self) -> str:
        return f"; {self.resume} goes on from them" if self.resume else ""

    def this_many(self, more: float, total: float) -> str:
        if self.resume:
            return f"take about {more:,.0f} more draws with {self.resume}{self.again.format(total)}"
        return f"run again with {total:,.0f} draws a chain"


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
        resume="gaul_jax.interop.pymc.resume",
        again=", or sample again with draws={:.0f}",
        summary="arviz.summary",
        tempering="gaul_jax.interop.pymc.temper, which weighs the modes",
        sign="check the sign of any pm.Potential",
        precision='Build the model in float64, with pytensor.config.floatX = "float64"',
    ),
    "stan": Advice(
        resume="gaul_jax.interop.stan.resume",
        tempering="an ordered constraint",
        sign="check the sign of what is added to target",
    ),
}


def tempered(advice: Advice) -> Advice:
    """A run of `temper` cannot be resumed, and its warm-up has no option."""
    return advice._replace(
        warmup=None, resume=None, summary="result.summary()", tempering="more draws"
    )
