"""The mean of a marginal's upper tail, which a shortfall needs."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.laws.marginal import Marginal

REACH, STEP = 30.0, 0.001
"""Hazards so far beyond the least one have no weight. Up to there, sums take these steps."""
FURTHER = 300.0
"""A heavy tail is followed so far, and from there on taken to be a power law."""


@np.errstate(under="ignore", over="ignore", invalid="ignore")
def mean_beyond(marginal: Marginal, hazards: Array) -> Array:
    """Return the mean of X given that its hazard is at least each of ``hazards``."""
    least = float(np.min(hazards, initial=1e300))
    offsets = np.append(np.arange(0, REACH, STEP), np.geomspace(REACH, FURTHER, 8_000))
    values = marginal.quantile(least + (offsets[1:] + offsets[:-1]) / 2)
    count = max(int(np.count_nonzero(values < 1e290)), 1)
    values, tails = values[:count], np.exp(-offsets[: count + 1])
    rest = tails[-1] * values[-1] / (1 - marginal.tail_index)
    sums = np.cumsum(np.append(rest, (-np.diff(tails) * values)[::-1]))[::-1]
    return np.interp(hazards - least, offsets[: count + 1], sums / tails)
