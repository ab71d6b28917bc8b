"""`checkpoint` and `resume` for PyMC give the trace of one unbroken run."""

import pickle

import numpy as np
import pytest

from gaul_jax.interop.pymc import resume, sample
from gaul_jax.sampling import driver
from tests.sampling.common import assert_moments, quiet

pm = pytest.importorskip("pymc")
pytestmark = [pytest.mark.usefixtures("pytensor_x64"), quiet]

OPTIONS = {"random_seed": 0, "var_names": ["wait"], "idata_kwargs": {"log_likelihood": True}}


def counts(observed=(4, 3), shape=()):
    with pm.Model(coords={"day": ["mon", "tue"]}) as model:
        rate = pm.Gamma("rate", 2, 1, shape=shape)
        pm.Deterministic("wait", 1 / rate)
        pm.Poisson("count", rate, observed=observed, dims="day")
    return model


@pytest.fixture
def short(tmp_path):
    return sample(100, model=counts(), checkpoint=tmp_path / "run.npz", **OPTIONS)


def test_a_trace_and_a_file_go_on_as_one_longer_run(short, tmp_path):
    whole = sample(model=counts(), **OPTIONS)
    longer = resume(pickle.loads(pickle.dumps(short)), draws=400, model=counts())
    longer = resume(longer, draws=500, model=counts())
    for group in "posterior", "log_likelihood", "sample_stats", "observed_data":
        assert longer[group].to_dataset().equals(whole[group].to_dataset())
    with counts():
        saved = resume(tmp_path / "run.npz", 900)
    np.testing.assert_array_equal(saved["posterior"]["wait"], whole["posterior"]["wait"])
    assert_moments(saved["posterior"]["rate"].to_numpy(), 3, 1)
    assert resume(short, target_ess=2000, model=counts())["posterior"].sizes["draw"] >= 500


def test_another_model_and_a_changed_trace_are_refused(short):
    with pytest.raises(ValueError, match="not those of this run"):
        resume(short, model=counts((4, 5)))
    with pytest.raises(ValueError, match="where the run had"):
        resume(short, model=counts(shape=2))
    with pytest.raises(ValueError, match="a DataTree from sample"):
        resume(short["posterior"], model=counts())
    short["posterior"]["wait"] += 1
    with pytest.raises(ValueError, match="has been changed"):
        resume(short, model=counts())


def test_a_call_with_no_seed_goes_on_only_from_an_unfinished_run(monkeypatch, tmp_path):
    def fit():
        return sample(model=counts(), checkpoint=tmp_path / "run.npz")["posterior"]["rate"].values

    def interrupted(*args, draw=driver.draw):
        yield next(draw(*args))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(driver, "draw", interrupted)
        first = fit()
    whole = fit()
    assert first.shape[1] < whole.shape[1]
    np.testing.assert_array_equal(whole[:, : first.shape[1]], first)
    assert not np.array_equal(fit(), whole)
