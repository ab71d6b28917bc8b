"""The race of optimisers."""

import numpy as np

from experiments import optimisers


def test_the_search_finds_the_best_rate_for_gradient_descent(monkeypatch, tmp_path, capsys):
    problem = optimisers.Problem(lambda x: (x[0] ** 2 + 100 * x[1] ** 2) / 2, np.ones(2), 0.0)
    monkeypatch.setattr(optimisers, "PROBLEMS", {"bowl": problem})
    monkeypatch.setattr(optimisers, "METHODS", {"descent": optimisers.METHODS["gradient descent"]})
    optimisers.main(["--out", str(tmp_path)])

    _, median, _, failed, *_, rate = capsys.readouterr().out.splitlines()[2].split()
    rates, k = np.linspace(0.019, 0.02, 200)[:, None], np.arange(1000)
    exact = ((1 - rates) ** (2 * k) + 100 * (1 - 100 * rates) ** (2 * k)) / 2
    steps = (exact >= optimisers.TOLERANCE).sum(axis=1)
    np.testing.assert_allclose(float(rate), rates[steps.argmin()], rtol=0.01)
    np.testing.assert_allclose(int(median), steps.min(), rtol=0.01)
    assert failed == "0"
    assert (tmp_path / "optimisers.png").read_bytes().startswith(b"\x89PNG")


def test_a_start_that_diverges_counts_as_failed():
    losses = np.array([[1.0, 1.0, 1.0], [0.0, 1.0, np.inf], [0.0, 0.0, np.nan]])
    np.testing.assert_array_equal(steps := optimisers.steps_to_finish(losses), [1, 2, np.inf])
    row = optimisers.table({"method": optimisers.Outcome({}, steps, [])}).splitlines()[1]
    assert row.split() == ["method", "2", "2", "1"]
