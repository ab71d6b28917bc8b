"""The models, in the form that their fields use. A Bernoulli takes logits."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments import data
from experiments.large.languages import Language, Model, Tensor

Data = dict[str, np.ndarray]

_SUM_SD = 0.001  # of a field's mean, which a soft constraint holds at zero


class Case(NamedTuple):
    kind: str
    read: Callable[[], Data]
    write: Callable[[Language, Data], None]

    def model(self) -> Model:
        given = self.read()
        return lambda language: self.write(language, given)


def _codes(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]


def _from_posteriordb(name: str) -> Data:
    return {key: np.asarray(value) for key, value in data.posteriordb(name).items()}


def _intercepts(m: Language, name: str, group: np.ndarray) -> Tensor:
    """(1 | group), non-centred."""
    scores = m.free(name, "Normal", 0, 1, shape=(int(group.max()) + 1,))
    return (m.free(f"{name}_sd", "HalfNormal", 1) * scores)[group]


def _pair_law(m: Language, name: str) -> tuple[Tensor, Tensor]:
    """Two sds, and a correlation with the law LKJ(2)."""
    sd = m.free(f"{name}_sd", "HalfNormal", 1, shape=(2,))
    return sd, 2 * m.free(f"{name}_link", "Beta", 2, 2) - 1


def _normal(m: Language, residuals: Tensor, sd: Tensor) -> Tensor:
    return m.math.sum(-((residuals / sd) ** 2) / 2 - m.math.log(sd))


def _read_polls() -> Data:
    votes = _from_posteriordb("election88")
    black, female = votes["black"], votes["female"]
    votes["x"] = np.c_[np.ones(len(black)), black, female, black * female, votes["v_prev_full"]]
    return votes


def _polls(m: Language, votes: Data) -> None:
    logits = m.math.dot(votes["x"], m.free("slopes", "Normal", 0, 5, shape=(5,)))
    for name in "age", "edu", "age_edu", "state", "region_full":
        logits += _intercepts(m, name, votes[name] - 1)
    m.observe(votes["y"], "Bernoulli", logits)


def _items(m: Language, answers: Data) -> None:
    """Each item has a log discrimination and a difficulty, which are centred and correlated."""
    mean, (sd, rho) = m.free("mean", "Normal", 0, 2, shape=(2,)), _pair_law(m, "item")
    first, second = (m.free(name, "Flat", shape=(int(answers["I"]),)) for name in ("a", "b"))
    rest = _normal(m, second - rho * sd[1] / sd[0] * first, sd[1] * m.math.sqrt(1 - rho**2))
    m.add("items", _normal(m, first, sd[0]) + rest)
    ability = m.free("ability", "Normal", 0, 1, shape=(int(answers["J"]),))
    item, person = answers["ii"] - 1, answers["jj"] - 1
    gap = ability[person] - (mean[1] + second)[item]
    m.observe(answers["y"], "Bernoulli", m.math.exp(mean[0] + first)[item] * gap)


def _read_growth() -> Data:
    table = data.table("egsingle.csv")
    groups = {name: _codes(table[f"{name}id"]) for name in ("child", "school")}
    return groups | {"year": table["year"].astype(float), "y": table["math"].astype(float)}


def _growth(m: Language, scores: Data) -> None:
    line = m.free("line", "Normal", 0, 5, shape=(2,))
    level, slope = line[0], line[1]
    for name in "child", "school":
        (sd, rho), group = _pair_law(m, name), scores[name]
        z = m.free(name, "Normal", 0, 1, shape=(2, int(group.max()) + 1))
        level += (sd[0] * z[0])[group]
        slope += (sd[1] * (rho * z[0] + m.math.sqrt(1 - rho**2) * z[1]))[group]
    noise = m.free("noise", "HalfNormal", 1)
    m.observe(scores["y"], "Normal", level + slope * scores["year"], noise)


def _read_immunisation() -> Data:
    table = data.table("guImmun.csv")
    factors = (table[name] for name in ("kid2p", "mom25p", "ethn", "momEd", "husEd", "momWork"))
    columns = [
        each == level for each in (*factors, table["rural"]) for level in np.unique(each)[1:]
    ]
    return {
        "x": np.column_stack([*columns, table["pcInd81"].astype(float)]),
        "mother": _codes(table["mom"]),
        "village": _codes(table["comm"]),
        "y": (table["immun"] == "Y").astype(int),
    }


def _immunisation(m: Language, children: Data) -> None:
    slopes = m.free("slopes", "Normal", 0, 2.5, shape=children["x"].shape[1:])
    logits = m.free("level", "Normal", 0, 5) + m.math.dot(children["x"], slopes)
    for name in "mother", "village":
        logits += _intercepts(m, name, children[name])
    m.observe(children["y"], "Bernoulli", logits)


def _traffic(m: Language, tracts: Data) -> None:
    """BYM2, of Riebler, Sørbye, Simpson and Rue (2016)."""
    shape = tracts["y"].shape
    field, own = m.free("field", "Flat", shape=shape), m.free("own", "Normal", 0, 1, shape=shape)
    steps = field[tracts["node1"] - 1] - field[tracts["node2"] - 1]
    m.add("neighbours", -(m.math.sum(steps**2) + (m.math.mean(field) / _SUM_SD) ** 2) / 2)
    share, sd = m.free("share", "Beta", 0.5, 0.5), m.free("sd", "HalfNormal", 1)
    effects = m.math.sqrt(share / tracts["scaling_factor"]) * field + m.math.sqrt(1 - share) * own
    rates = m.math.exp(m.free("level", "Normal", 0, 5) + sd * effects)
    m.observe(tracts["y"], "Poisson", tracts["E"] * rates)


def _volatility(m: Language, days: Data) -> None:
    """The log-variance is a centred AR(1) state."""
    level, sd = m.free("level", "Normal", 0, 5), m.free("sd", "HalfNormal", 1)
    rho, state = m.free("rho", "Beta", 20, 1.5), m.free("state", "Flat", shape=days["y"].shape)
    away = state - level
    first = _normal(m, away[0], sd / m.math.sqrt(1 - rho**2))
    m.add("shocks", first + _normal(m, away[1:] - rho * away[:-1], sd))
    m.observe(days["y"], "Normal", 0, m.math.exp(state / 2))


CASES = {
    "polls": Case("crossed effects", _read_polls, _polls),
    "items": Case("item response", lambda: _from_posteriordb("sat"), _items),
    "growth": Case("nested slopes", _read_growth, _growth),
    "immunisation": Case("nested intercepts", _read_immunisation, _immunisation),
    "traffic": Case("spatial field", lambda: _from_posteriordb("traffic_accident_nyc"), _traffic),
    "volatility": Case(
        "state space", lambda: {"y": data.table("SP500.csv")["dat"].astype(float)}, _volatility
    ),
}
PROGRAMS = {path.stem: path for path in Path(__file__).with_name("stan").glob("*.stan")}


def stan_data(name: str) -> dict[str, np.ndarray | int]:
    """With indices from 1, and the sizes."""
    given = CASES[name].read()
    groups = {key: x + 1 for key, x in given.items() if x.dtype.kind == "i" and key != "y"}
    columns = {"K": given["x"].shape[1]} if "x" in given else {}
    return {**given, **groups, **columns, "N": len(given["y"])}
