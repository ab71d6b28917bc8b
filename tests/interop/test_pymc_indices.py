"""An index that JAX would clamp is refused by name, before any sampling."""

import numpy as np
import pytest

from gaul_jax.interop.pymc import sample, temper

pm = pytest.importorskip("pymc")

import pytensor  # noqa: E402
import pytensor.tensor as pt  # noqa: E402

from gaul_jax.interop.pymc import adapter, indices  # noqa: E402

pytestmark = pytest.mark.usefixtures("pytensor_x64")

FROM_ONE, STRAY = np.arange(1, 9), np.array([0, 1, 2, -9, 4, 5, 11, 7])


def observed(effects, codes):
    pm.Normal("culprit", effects[pm.Data("codes", codes)], observed=np.zeros(8))


def prior(effects, codes):
    pm.Normal("culprit", effects[codes])


def deterministic(effects, codes):
    pm.Normal("later", pm.Deterministic("culprit", effects[codes]), observed=np.zeros(8))


def unused(effects, codes):
    pm.Deterministic("culprit", effects[codes])


def potential(effects, codes):
    pm.Potential("culprit", pt.zeros(8)[codes].inc(effects) ** 2)


def loop(effects, codes):
    def step(code, total, effects):
        return total + effects[code]

    totals = pytensor.scan(step, pt.constant(codes), np.float64(0), effects, return_updates=False)
    pm.Potential("culprit", totals[-1])


@pytest.mark.parametrize(("run", "codes"), [(sample, FROM_ONE), (temper, STRAY)])
@pytest.mark.parametrize("build", [observed, prior, deterministic, unused, potential, loop])
def test_an_index_out_of_range_is_refused(build, run, codes):
    with pm.Model():
        pm.Normal("y", pm.Normal("scale", -1), observed=1.0)
        pm.Normal("outside_at_the_start", 0, pm.modelcontext(None)["scale"], observed=1.0)
        build(pm.Normal("effects", shape=8), codes)
        with pytest.raises(IndexError, match=r"^culprit .*index (8|-9) .* size 8"):
            run()


def test_what_pymc_never_evaluates_or_only_jax_can_is_let_through():
    class WithoutPython(pytensor.graph.Op):
        itypes = otypes = (pt.dvector,)

        def perform(self, *_):
            raise NotImplementedError

    with pm.Model() as model:
        effects = pm.Normal("effects", shape=8)
        pm.Deterministic("not_kept", effects[FROM_ONE])
        pm.Potential("from_the_end", effects[-FROM_ONE])
        pm.Potential("only_its_shape", effects.sum() / effects[FROM_ONE].shape[0])
        pm.Potential("elsewhere", WithoutPython()(effects))
    indices.check(model, adapter.start(model, None, 0), ["effects"])
