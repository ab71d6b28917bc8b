"""Comparisons that the adapters' tests share."""

import dataclasses

import numpy as np

from tests.sampling.common import assert_mean


def assert_matches_stan(posterior, *variables):
    """Each variable is (draw, ...), constrained, and they come in the order of the truth."""
    values = np.column_stack([np.reshape(x, (len(x), -1)) for x in variables])
    errors = dataclasses.replace(posterior, constrain=lambda x: x).errors(values)
    assert errors.acceptable, errors


def assert_agree(ours, theirs):
    """Two independent runs, (chain, draw, ...), have the same first and second moments."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    centre = theirs.mean(axis=(0, 1))
    assert_mean(ours - theirs, 0)
    assert_mean((ours - centre) ** 2 - (theirs - centre) ** 2, 0)
