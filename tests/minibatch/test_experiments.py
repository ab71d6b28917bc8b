"""The network experiment's scores, fairness and report, and the benchmark."""

import json

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from experiments.networks import __main__ as command
from experiments.networks import contest, model, report, splits
from experiments.networks import step_time as benchmark
from experiments.networks.methods import METHODS

pytestmark = pytest.mark.optimised


def test_a_split_is_standardised_by_its_training_rows_alone():
    rows = np.c_[np.arange(50.0), np.arange(50.0) ** 2]
    split = splits.hold_out(splits.Split(rows, rows[:0], 1.0), 0.1, np.random.default_rng(0))
    assert (len(split.training), len(split.held_out)) == (45, 5)
    np.testing.assert_allclose(split.training.mean(axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(split.training.std(axis=0), 1, rtol=1e-6)
    responses = np.sort(np.r_[split.training[:, -1], split.held_out[:, -1]]) * split.scale
    np.testing.assert_allclose(responses - responses[0], rows[:, -1], atol=1e-3)


def test_scores_are_those_of_the_mixture_in_the_responses_units():
    rng, scale = np.random.default_rng(0), 3.0
    means, sds = np.array([-1.0, 2.0]), np.array([0.5, 1.5])
    particles = np.zeros((2, 3 * model.HIDDEN_UNITS + 2), np.float32)
    particles[:, -2], particles[:, -1] = means, np.log(sds)
    rows = 2 * rng.normal(size=(200, 2)).astype(np.float32)

    y, components = scale * rows[:, 1], stats.norm(scale * means, scale * sds)
    low, high = (
        optimize.brentq(lambda v, level: components.cdf(v).mean() - level, -50, 50, args=(level,))
        for level in (0.05, 0.95)
    )
    truth = [
        np.sqrt(np.mean((y - scale * means.mean()) ** 2)),
        np.log(components.pdf(y[:, None]).mean(axis=1)).mean(),
        np.mean((low < y) & (y < high)),
    ]
    np.testing.assert_allclose(jax.jit(model.score)(particles, rows, scale), truth, rtol=1e-5)


def test_every_method_has_the_same_budget():
    assert len({len(method.candidates) for method in METHODS.values()}) == 1
    for budget in contest.BUDGETS.values():
        stops = contest.checkpoints(budget)
        assert stops[-1] == budget.gradients
        assert not any((stops % method.gradients).any() for method in METHODS.values())


@pytest.mark.parametrize("name", METHODS)
def test_every_method_steps_a_network(name):
    algorithm, step_size = METHODS[name].build(1000, **METHODS[name].candidates[0])

    def step(key, rows):
        state = algorithm.init(model.initial_weights(key, 4), key)
        return state, algorithm.step(key, state, rows, step_size)

    before, after = jax.eval_shape(step, jax.random.key(0), np.zeros((100, 5), np.float32))
    assert before == after


def test_the_control_differs_from_the_splitting_in_a_alone():
    ours, control = (METHODS[name].candidates for name in ("splitting", "baoab"))
    assert [candidate | {"a": 0} for candidate in ours] == control != ours


def test_the_best_candidate_runs_once_and_counts_even_if_it_blows_up(monkeypatch):
    outcomes = iter([(np.nan, model.Scores(*np.full((3, 1), 99.0)))])
    monkeypatch.setattr(contest, "run_ensemble", lambda *_: next(outcomes))
    split, budget = splits.Split(np.zeros((9, 2)), np.zeros((1, 2)), 1.0), contest.Budget(20)
    record = contest.run_method(None, "sgld", np.array([5, 4, 3, 2, np.inf, 6]), split, budget)
    assert (record["chosen"], record["rmse"]) == (METHODS["sgld"].candidates[3], 99)


def test_the_papers_methods_share_the_target_that_all_of_them_bear(monkeypatch):
    errors = {"overdamped": [5, 4, 3, 9, 9, 9], "underdamped": [6, 5, 7, np.inf, 9, 9]}

    def trials(key, name, *_):
        return np.array(errors.get(name, [6, 5, 4, 3, 2, 1]), float)

    def run(key, name, candidate, *_):
        return 0, model.Scores(*np.full((3, 1), candidate.get("scale", 0)))

    monkeypatch.setattr(contest, "_trial_errors", trials)
    monkeypatch.setattr(contest, "run_ensemble", run)
    rows = np.random.default_rng(0).normal(size=(50, 2))
    records = contest.run_repeat(splits.Split(rows, rows[:0], 1.0), 0, contest.Budget(20))
    scales = [[records[name][k] for name in (*errors, "euler")] for k in ("rmse", "shared_rmse")]
    assert scales == [[200, 100, 1600], [100] * 3]


def test_the_command_beats_a_linear_fit_on_concrete(public_data, monkeypatch, tmp_path, capsys):
    # Each method takes seconds to compile, so this runs one of them.
    for name in set(METHODS) - {"euler"}:
        monkeypatch.delitem(METHODS, name)
    budget = contest.Budget(1000, repeats=1, particles=2, tuning_particles=1, checkpoints=4)
    monkeypatch.setattr(command, "QUICK_BUDGETS", {"concrete": budget})
    command.main(["--quick", "--out", str(tmp_path)])

    split = splits.hold_out(splits.load("concrete"), 0.1, np.random.default_rng(0))
    slopes = np.linalg.lstsq(split.training[:, :-1], split.training[:, -1])[0]
    linear = split.scale * np.sqrt(np.mean((split.held_out @ np.r_[slopes, -1]) ** 2))
    (records,) = json.loads((tmp_path / "results.json").read_text())["concrete"]
    assert records["euler"]["rmse"] < linear
    assert f"{records['euler']['rmse']:.2f} ±" in capsys.readouterr().out
    assert (tmp_path / "rmse.png").read_bytes().startswith(b"\x89PNG")


def test_the_report_counts_what_diverged_and_checks_the_papers_order():
    def repeat(**errors):
        fields = "training_rmse", "rmse", "loglikelihood", "coverage"
        tuning = {"chosen": {"h": 1.0}, "tuning_rmse": [1.0, None]}
        return {name: dict.fromkeys(fields, errors.get(name, 9.0)) | tuning for name in METHODS}

    in_order = repeat(euler=5.0, underdamped=6.0, overdamped=7.0)
    assert "order holds" in report.tables({"concrete": [in_order]})
    text = report.tables({"concrete": [in_order, repeat(euler=None)]})
    assert "1 diverged" in text and "5.00 ±" not in text
    assert "order does not hold: underdamped < overdamped < GAUL, Euler" in text


def test_redraw_needs_saved_results(tmp_path, capsys):
    with pytest.raises(SystemExit):
        command.main(["--redraw", "--out", str(tmp_path)])
    assert "--redraw needs" in capsys.readouterr().err


def test_the_benchmark_counts_each_samplers_state():
    layers = [(np.zeros((100, 10), np.float32), np.zeros(10, np.float32))]
    batch = np.zeros((5, 100), np.float32), np.zeros((5, 10), np.float32)
    copies = {}
    for name, (state, step) in benchmark.contenders(layers).items():
        stepped = jax.eval_shape(step, jax.random.key(0), state, batch)
        assert jax.tree.structure(stepped) == jax.tree.structure(state)
        copies[name] = sum(leaf.size for leaf in jax.tree.leaves(stepped)) / 1010
    assert copies[benchmark.INTEGRATOR] == 2
    assert max(copies.values()) <= 4
