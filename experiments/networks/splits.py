"""The data sets, and their division into rows to fit and rows to judge by."""

from typing import NamedTuple

import numpy as np

from experiments.data import fetch

FILES = {"concrete": "concrete.txt", "power plant": "power-plant.txt"}


class Split(NamedTuple):
    """Rows standardised by the training rows alone. The last column is the response.

    Attributes:
        scale: The response's sd, which takes errors back to its own units.
    """

    training: np.ndarray
    held_out: np.ndarray
    scale: float


def load(name: str) -> Split:
    """The whole set, in its own units, with nothing held out yet."""
    rows = np.loadtxt(fetch(FILES[name]))
    return Split(rows, rows[:0], 1.0)


def hold_out(split: Split, share: float, rng: np.random.Generator) -> Split:
    """Divide the training rows at random. Rows that were held out before are dropped."""
    held_out, training = np.split(
        rng.permutation(split.training), [round(share * len(split.training))]
    )
    mean, sd = training.mean(axis=0), training.std(axis=0)
    training, held_out = (((rows - mean) / sd).astype(np.float32) for rows in (training, held_out))
    return Split(training, held_out, split.scale * float(sd[-1]))
