"""A chain's burn-in: the cut that leaves the most effective draws (Chodera, 2016).

A transient at the start inflates the autocorrelation time τ. So (T − t) / τ, for what is left of T
steps after a cut at t, first rises as the transient goes, and then falls as sound draws do.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.noise.chains import Chains, autocorrelation_time
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.mixture import memberships

CUTS = np.append(0.0, np.geomspace(0.002, 0.75, 40))
"""The shares of a chain at which a cut is tried."""
MARGIN = 1.5
"""Where the effective draws peak, what is left of a transient is as large as the noise. All chains
may share that bias, which no error bar counts, so the cut goes half as far again."""
LEAST_STEPS, MOST_STEPS = 20, 2_048
"""A shorter chain cannot show its τ, and a longer one is first averaged in batches."""


def runs_of(matrix: WeightMatrix, row: int) -> Iterator[tuple[Array, Array]]:
    """Yield the places among a density's draws of each run, and each draw's step in it.

    A run is a chain. Many chains, or draws with times, make one run, in which some share a step.
    Draws with no labels are taken to be in order.
    """
    if matrix.families is not None:
        raise InputError("Families have no order in time. Label the draws with chains= or times=.")
    own, places = matrix.columns(row), np.arange(matrix.counts[row])
    if matrix.times is not None:
        yield places, np.unique(matrix.times[own], return_inverse=True)[1]
        return
    chains = Chains.of(0 * places if matrix.chains is None else matrix.chains[own])
    steps = places - np.repeat(chains.starts, chains.lengths)
    ends = chains.starts[:0] if chains.are_many else chains.starts[1:]
    yield from zip(np.split(chains.order, ends), np.split(steps, ends))


@dataclass(frozen=True, eq=False)
class BurnIn:
    """Which of a density's draws are kept, and the most that a run's effective draws grow by it."""

    is_kept: Array
    gain: float

    @classmethod
    def of(cls, matrix: WeightMatrix, z: Array, row: int, values: Array | None = None) -> "BurnIn":
        """``z`` is rough, and ``values`` has rows of more to judge by, for every column."""
        series = _log_ratios(matrix, z, row)
        series = series if values is None else np.vstack([series, values[:, matrix.columns(row)]])
        is_kept, gains = np.ones(matrix.counts[row], bool), [1.0]
        for places, steps in runs_of(matrix, row):
            if (length := steps.max() + 1) >= LEAST_STEPS:
                batches = steps // -(-length // MOST_STEPS)
                means = [np.bincount(batches, own[places]) / np.bincount(batches) for own in series]
                cut, gain = _best_cut(np.transpose(means))
                is_kept[places], gains = batches >= cut, [*gains, gain]
        return cls(is_kept, gain=max(gains))


def _log_ratios(matrix: WeightMatrix, z: Array, row: int) -> Array:
    """Return what the fit uses of a density's draws: their log ratios to its two nearest others."""
    present, some = matrix.near_sampled(matrix.picks(row, 64))
    overlaps = memberships(some, z[present])[0].sum(axis=1)
    others = [own for own in matrix.sampled[present[np.argsort(-overlaps)]] if own != row]
    others = [*others, *matrix.unsampled][:2]
    logs = np.hstack([matrix.read_rows([row, *others], own) for own in matrix.blocks(row)])
    ratios = logs[1:] - logs[0] if others else logs
    # A zero weight stands just below the least of the others.
    least = np.where(np.isfinite(ratios), ratios, np.inf).min(axis=1, keepdims=True)
    return np.nan_to_num(np.maximum(ratios, least - 1), posinf=0.0)


def _best_cut(series: Array) -> tuple[int, float]:
    """Return the cut for a chain with a column for each series, and by what factor it gains."""
    series = series[:, np.ptp(series, axis=0) > 1e-9 * np.abs(series).max(axis=0)]
    if not series.size:
        return 0, 1.0
    series, cuts = series / np.ptp(series, axis=0), np.unique((CUTS * len(series)).astype(int))
    times = [autocorrelation_time(series[t:] - series[t:].mean(axis=0)).mean() for t in cuts]
    effective = (len(series) - cuts) / times
    return min(int(MARGIN * cuts[effective.argmax()]), int(cuts[-1])), float(
        effective.max() / effective[0]
    )
