"""The mean of a marginal's upper tail, which a shortfall needs."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.laws.marginal import Marginal

HAZARD_REACH = 30.0
"""Hazards that exceed the least one by more than this have no weight."""
HAZARD_STEP = 0.001
"""The step of a sum over the hazards up to there."""
FURTHER = 300.0
"""The hazard to which a heavy tail is followed. From there on it is taken to be a power law."""


EXCESS_TOLERANCE, MOST_EXCESS_CELLS = 1e-9, 1 << 19
"""A cell is halved while a jump or a kink in it could move the mean by this share of the excess."""


@np.errstate(under="ignore", over="ignore", invalid="ignore")
def mean_beyond(marginal: Marginal, hazards: Array) -> Array:
    """Return the mean of X given that its hazard is at least each of ``hazards``.

    That is ∫ Q(y + t) exp(−t) dt over t > 0, where Q is the quantile at a hazard.
    """
    least = float(np.min(hazards, initial=1e300))
    offsets = np.append(
        np.arange(0, HAZARD_REACH, HAZARD_STEP), np.geomspace(HAZARD_REACH, FURTHER, 8_000)
    )
    offsets = _around_jumps(marginal, least, offsets)
    values = marginal.quantile(least + (offsets[1:] + offsets[:-1]) / 2)
    count = max(int(np.count_nonzero(values < 1e290)), 1)
    values, tails = values[:count], np.exp(-offsets[: count + 1])
    rest = tails[-1] * values[-1] / (1 - marginal.tail_index)
    sums = np.cumsum(np.append(rest, (-np.diff(tails) * values)[::-1]))[::-1]
    return np.interp(hazards - least, offsets[: count + 1], sums / tails)


def _around_jumps(marginal: Marginal, least: float, offsets: Array) -> Array:
    """Add offsets where Q jumps, as it does between two atoms or across a gap."""
    lows, highs = offsets[:-1], offsets[1:]
    rises = np.diff(marginal.quantile(least + offsets)) * np.exp(-highs)
    allowed = EXCESS_TOLERANCE * rises[np.isfinite(rises)].sum()
    while len(lows) and len(offsets) < MOST_EXCESS_CELLS:
        places = np.array([lows, (lows + highs) / 2, highs])
        bends = np.abs(np.diff(marginal.quantile(least + places), 2, axis=0))[0]
        errors = bends * (highs - lows) * np.exp(-lows)
        lows, middles, highs = places[:, (errors > allowed) & (highs - lows > 1e-11)]
        offsets = np.append(offsets, middles)
        lows, highs = np.append(lows, middles), np.append(middles, highs)
    return np.sort(offsets)
