"""What `sample` returns."""

import functools
import html
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gaul_jax.core.positions import agree, unflatten
from gaul_jax.core.types import PyTree
from gaul_jax.engine import model
from gaul_jax.engine.gradients import Evaluator
from gaul_jax.results import diagnostics, export, migrations, storage, verdict
from gaul_jax.results.record import Record
from gaul_jax.results.summary import Names, Summary
from gaul_jax.results.variables import Adapter, ForEachDraw


class Result:
    """Draws, with what they cost and whether to trust them. Made by `sample`, `temper` and `load`.

    Attributes:
        draws: A pytree like the initial position. Its leaves are NumPy arrays (chain, draw, ...).
            For a NumPyro or Stan model, a dict of the constrained values by name, derived ones too.
        parameters: The keyword arguments of `gaul_metropolis`, or of `gaul` without the Metropolis
            correction, that made the draws. The former's `num_integration_steps`, the latter's
            `retries`, and `noncentring`, the learned coordinates, are there only if they were used.
            They are untuned in a file saved in warm-up, or in format 2 or 3 with a map.
        steps_per_draw: The kernel's steps from one draw to the next.
        warmup_steps: The steps that each chain took in warm-up.
        warmup_gradients: Every evaluation of the log-density before the draws, over all chains.
        sampling_gradients: Every evaluation after that.
        stats: Arrays (chain, draw): `logdensity`; and, over the steps that led to each draw, the
            mean `acceptance_rate` and the counts of `divergences`, `boundary_hits` and `gradients`.
        warnings: What is wrong with the run and what to do next. Empty for a healthy run.
        moved_chains: The chains that warm-up took out of a mode, once it had found that mode's mass
            to be negligible.
        log_evidence: From `temper`, the log of the likelihood's mean over the prior; or else None.
        log_evidence_error: Its Monte Carlo standard error.
        round_trips: How often a state of `temper` went from the prior to the posterior, while
            the draws were made, over all the ladders.
    """

    def __init__(
        self, record: Record, warnings: list[str] | None = None, adapter: Adapter | None = None
    ) -> None:
        self._record, self._adapter = record, adapter
        self.draws: PyTree = (
            dict(record.variables.values)
            if record.variables
            else record.template.unflatten(record.draws.position)
        )
        settings = record.settings if record.is_tuned else migrations.cautious_settings(record)
        self.parameters: dict[str, Any] = {
            name: value if isinstance(value, tuple) else value.item()
            for name, value in settings.for_kernel(record.metropolis).items()
        }
        optional, unused = ("num_integration_steps", 1) if record.metropolis else ("retries", 0)
        if self.parameters[optional] == unused:
            del self.parameters[optional]
        self.steps_per_draw: int = record.steps_per_draw
        self.warmup_steps: int = record.warmup_steps
        self.warmup_gradients: int = record.warmup_gradients
        self.sampling_gradients: int = record.sampling_gradients
        self.moved_chains: list[int] = list(record.moved_chains)
        self.stats: dict[str, np.ndarray] = record.draws._asdict()
        del self.stats["position"]
        found: Any = record.tempering or (None, None, None)
        self.log_evidence, self.log_evidence_error, self.round_trips = found
        self.warnings: list[str] = self._judged() if warnings is None else warnings

    def _judged(self) -> list[str]:
        return verdict.judge(self._record, self._diagnostics)

    def __getstate__(self) -> dict[str, Any]:
        """A model's closures cannot be pickled."""
        return {**vars(self), "_adapter": None}

    @functools.cached_property
    def _diagnostics(self) -> diagnostics.Diagnostics:
        draws, superchains = self._record.draws, self._record.superchains
        return diagnostics.diagnose_with_logdensity(draws.position, draws.logdensity, superchains)

    def summary(self, var_names: Names = None) -> Summary:
        """Mean, sd, quantiles, MCSE, ESS and R-hat by parameter name. It prints as a table.

        Args:
            var_names: The variables to keep, such as `"beta"`, or entries such as `"beta[0]"`.
        """
        return Summary(self._record, self._diagnostics, var_names)

    def to_arviz(
        self,
        *,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        posterior_predictive: Mapping[str, Any] | None = None,
        log_likelihood: bool = False,
    ) -> Any:
        """The draws and sample statistics: a `DataTree`, or an `InferenceData` before ArviZ 1.

        A slash in a name becomes an underscore, and a name that xarray reserves, such as `draw`,
        gains one at its end. A NumPyro model also gives `observed_data`, and its plates name axes.

        Args:
            coords: The labels along each named axis.
            dims: The names of a variable's axes after chain and draw, in place of its plates'.
            posterior_predictive: Arrays (chain, draw, ...) by name, for that group.
            log_likelihood: Whether to add that of each observation of a NumPyro model, for
                `arviz.loo`.
        """
        record, template = self._record, self._record.template
        if record.variables:
            _, values, observed, plates = record.variables
        else:
            arrays = unflatten(record.draws.position, template.leaves)
            values = dict(zip(template.shapes, arrays, strict=True))
            observed, plates = {}, {}
        groups = {
            "posterior": {name: x for name, x in values.items() if all(x.shape[2:])},
            "observed_data": observed,
            "posterior_predictive": export.by_draw(record, posterior_predictive or {}),
            "log_likelihood": self._log_likelihood() if log_likelihood else {},
        }
        export.check_dims(groups, dims := dict(dims or {}))
        return export.to_arviz(record, groups, dict(coords or {}), plates | dims)

    def _log_likelihood(self) -> dict[str, np.ndarray]:
        record, adapter = self._record, self._adapter
        if record.variables is None:
            raise ValueError("log_likelihood needs a model; a log-density names no observations")
        if adapter is None or adapter.log_likelihood_fn is None:
            raise ValueError(
                "log_likelihood needs the model, which is not saved with a run. Use numpyro.infer."
                "log_likelihood(model, result.draws, *model_args, batch_ndims=2), or resume it."
            )
        evaluator = Evaluator(model.trace(adapter.logdensity_fn, record.template, ()))
        now = evaluator(record.state.position[:1]).logdensity[0]
        if not agree(now, record.state.logdensity[0]):
            raise ValueError("the model, its data or jax_enable_x64 have changed since the run")
        pointwise = ForEachDraw(adapter.log_likelihood_fn, record.template)
        pointwise.check_memory(record.num_chains, record.num_draws)
        return pointwise(record.draws.position)

    def save(self, path: str | os.PathLike) -> None:
        """Write the run to one `.npz` file, atomically, for `load` and `resume`."""
        storage.write(path, self._record, self.warnings)

    def _heading(self) -> str:
        return (
            f"{self._record.num_chains:,} chains × {self._record.num_draws:,} draws. Gradients: "
            f"{self.warmup_gradients:,} in warm-up and {self.sampling_gradients:,} in sampling."
        ) + (
            f" Log evidence: {self.log_evidence:.3f} ± {self.log_evidence_error:.2g}. Round trips: "
            f"{self.round_trips:,}."
            if self._record.tempering
            else ""
        )

    def __repr__(self) -> str:
        notes = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([self._heading(), repr(self.summary()), *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        return f"<div><p>{self._heading()}</p>{notes}{self.summary()._repr_html_()}</div>"


def load(path: str | os.PathLike, *, like: PyTree = None) -> Result:
    """Read what `Result.save` or a checkpoint wrote. No code from the file is run.

    Args:
        path: The file.
        like: A position, needed only to get back a class such as an Equinox module. Without it,
            such a node comes back as a named tuple of its fields.
    """
    return Result(*storage.read(path, like))
