"""Listing the masses of a law on the integers: all near the median, and enough further out."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.samplers.laws.discrete import SPARSE_ACCURACY, Discrete, block_masses, hazards_of
from elmcvx.weights import log_sum

DENSE = 1 << 15
"""The number of consecutive integers that are listed on each side of the median."""
SPACING_GROWTH = 3e-4
"""Beyond them, each gap is this share of the distance from the median."""

DEEPEST_MASS = 2e4
"""The log-mass, negated, at which the list ends."""

UNDERFLOW = -600.0
"""Masses that stop above this log end there. Below it they may have underflowed."""

LOST_MASS = {False: 1e-6, True: 1e-3}
"""By how much the listed masses may miss 1. SciPy's own lose digits at huge parameters."""

MOST_INTEGERS = 1 << 20

LogPmf = Callable[[Array], Array]


def on_integers(given: Any, is_scipys: bool) -> Discrete:
    """Return the law of a discrete distribution. SciPy's own are known to have no far mode."""
    low, high = map(float, given.support())
    median = float(given.median())
    if not abs(median) < 2**52:
        raise InputError(f"its median is {median:g}, where floats skip integers")
    # A subclass may declare a support that is not whole, and then its lattice moves with that.
    offset = (median if math.isinf(low) else low) % 1

    def log_pmf(k: Array) -> Array:
        return np.nan_to_num(given.logpmf(k + offset), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    median = math.floor(median - offset)
    low = low - offset
    high = high - offset
    below, above = (_side(log_pmf, median, end, is_scipys) for end in (low, high))
    values, logs = _refined(log_pmf, *np.hstack([below[:, :0:-1], above]))
    total = math.exp(log_sum(block_masses(values, logs)))
    goes_on = logs[-1] > UNDERFLOW and values[-1] < high  # Then its far tail holds the rest.
    if not (0 if goes_on else 1 - LOST_MASS[is_scipys]) < total < 1 + LOST_MASS[is_scipys]:
        raise InputError(
            f"the masses that were found add up to {total:.7g} (list scattered values with "
            "rv_discrete(values=…))"
        )
    keep = logs > -DEEPEST_MASS
    first, last = np.flatnonzero(keep)[[0, -1]]
    ends = [
        values[k] if logs[k] > UNDERFLOW and 0 < k < len(logs) - 1 else end
        for k, end in ((first, low), (last, high))
    ]
    is_sparse = bool(np.any(np.diff(values)[keep[:-1] & keep[1:]] > 1))
    if is_sparse:  # Hazards are interpolated across each gap, so the empty ones must stay listed.
        keep[first:last], logs = True, np.maximum(logs, -DEEPEST_MASS)
    support = ends[0] + offset, ends[1] + offset
    law = Discrete(values[keep] + offset, logs[keep], support, is_sparse)
    law.is_end_inferred = not is_scipys and ends[1] < high
    return law


def _side(log_pmf: LogPmf, median: float, end: float, is_scipys: bool) -> Array:
    """Return integers from the median towards an end, and their log-masses, in two rows."""
    far = DENSE * np.exp(SPACING_GROWTH * np.arange(int(math.log(2**52 / DENSE) / SPACING_GROWTH)))
    chunks = [np.arange(1.0, 256), np.arange(256.0, DENSE), *np.array_split(np.round(far), 8)]
    sign = math.copysign(1.0, end - median)
    values = np.array([float(median)])
    logs = log_pmf(values)
    for k, offsets in enumerate(chunks):
        # A user's own law may have another mode, which is sought out to about a million.
        has_died = k > 0 and not logs[-8:].max() > -DEEPEST_MASS
        if values[-1] == end or (has_died and (is_scipys or k > 2)):
            break
        new = median + sign * offsets
        if sign * (end - new[-1]) <= 0:
            new = np.append(new[sign * (end - new) > 0], end)
        try:
            values, logs = np.append(values, new), np.append(logs, log_pmf(new))
        except OverflowError:  # As a factorial does, far beyond any mass.
            if not has_died:
                raise
            break
    return np.array([values, logs])


def _refined(log_pmf: LogPmf, values: Array, logs: Array) -> tuple[Array, Array]:
    """List the middle of each gap across which the log-mass or the hazard is not straight."""
    is_new = np.ones(len(values), bool)
    while len(values) < MOST_INTEGERS:
        is_alive = np.maximum(logs[:-1], logs[1:]) > UNDERFLOW
        gaps = np.flatnonzero((np.diff(values) > 1) & is_alive & (is_new[:-1] | is_new[1:]))
        middles = np.floor((values[gaps] + values[gaps + 1]) / 2)
        more, more_logs = (
            np.insert(old, gaps + 1, new)
            for old, new in ((values, middles), (logs, log_pmf(middles)))
        )
        places = gaps + 1 + np.arange(len(gaps))
        hazards = hazards_of(block_masses(more, more_logs))[:-1]
        share = (middles - values[gaps]) / (values[gaps + 1] - values[gaps])
        # The error in a log-mass counts by the part of the tail that its gap holds.
        held = -np.expm1(hazards[places - 1] - hazards[places + 1])
        bends = [
            np.abs(curve[places] - (1 - share) * curve[places - 1] - share * curve[places + 1])
            for curve in (hazards, np.maximum(more_logs, -DEEPEST_MASS))
        ]
        allowed = SPARSE_ACCURACY * (1 + hazards[places - 1])
        rough = ~(np.maximum(bends[0], held * bends[1]) <= allowed)
        if not rough.any():
            break
        is_new = np.insert(np.zeros(len(values), bool), gaps[rough] + 1, True)
        values, logs = np.delete(more, places[~rough]), np.delete(more_logs, places[~rough])
    return values, logs
