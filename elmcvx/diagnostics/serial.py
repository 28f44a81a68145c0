"""A check that draws which were given as independent are not a Markov chain.

In independent draws the autocorrelation of any function, at any lag, has mean 0 and variance 1/m.
Many lags are tried, since walkers that are woven into one sequence resemble only their own past.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning
from elmcvx.noise.chains import lagged_products
from elmcvx.sample.matrix import WeightMatrix

SERIAL_ALARM = 1e-4
"""The chance that independent draws are accused."""

SHORTEST_RUN, LONGEST_RUN, TOTAL_RUN = 40, 1_024, 4_096
"""A run of consecutive draws is read from each density: this many at least, at most, and in all."""

MOST_RUNS, MOST_LAG = 32, 128
"""Chains seldom come alone, so a spread of densities will do. Few ensembles have more walkers."""

CLIPPED = 0.1
"""This share at each end of a series is pulled in, so that two outliers never look like a chain."""


class UnlabelledChains(ElmWarning):
    """The warning of autocorrelation, which is no fault in the evenly spread points of a net."""


def unlabelled_chains(matrix: WeightMatrix, overlap: Array) -> Iterator[ElmWarning]:
    """Warn if a density's draws, which have no labels, resemble their predecessors."""
    rows = np.flatnonzero(matrix.counts >= SHORTEST_RUN)
    if not (len(rows) and matrix.chains is None and matrix.is_independent):
        return
    rows = rows[:: -(-len(rows) // MOST_RUNS)]
    sizes = np.minimum(matrix.counts[rows], min(max(TOTAL_RUN // len(rows), 256), LONGEST_RUN))
    series = np.zeros((len(rows), sizes.max()))
    for size in set(sizes.tolist()):
        own = [
            _log_ratio_series(matrix, row, size, overlap[row])
            for row in rows[sizes == size].tolist()
        ]
        series[sizes == size, :size] = _standardise(np.array(own))
    lags = min(series.shape[1] // 4, MOST_LAG)
    products = lagged_products(series.T, lags + 1)[1:].T
    # Each density is judged alone, and all together, which sees what is faint in each.
    scores = np.vstack([products, products.sum(axis=0)])
    scores /= np.sqrt(np.append(sizes, sizes.sum()))[:, None]
    # The first lag is the likeliest by far, so it has half of the false alarms to itself.
    first, later = -ndtri(SERIAL_ALARM / 2 / len(scores) / np.array([1, lags]))
    if scores[:, 0].max() > first or scores.max() > later:
        k, lag = np.unravel_index((products / sizes[:, None]).argmax(), products.shape)
        yield UnlabelledChains(
            f"The draws of density {matrix.names[rows[k]]!r} have an autocorrelation of "
            f"{products[k, lag] / sizes[k]:.2f} at lag {lag + 1}, but were taken for independent, "
            "so the error bars are too small. Label each Markov chain with chains=, or give "
            "times=. If they were only sorted, say so with chains=range(n).",
            "mixing",
        )


@np.errstate(invalid="ignore")
def _log_ratio_series(matrix: WeightMatrix, row: int, size: int, overlap: Array) -> Array:
    """Return what matters of a density's first draws: the log ratio to its nearest neighbour."""
    start = matrix.columns(row).start
    block = matrix.read(np.arange(start, start + size))
    if len(block) == 1:
        return block[0]
    for other in np.argsort(-overlap)[:4]:
        ratios = np.maximum(block[other] - block[row], -1e100)
        # A twin, or the density itself, differs from it by no more than rounding.
        if ratios.max() - ratios.min() > 1e-6:
            return ratios
    return np.zeros(size)


def _standardise(rows: Array) -> Array:
    """Clip each row, and give it mean 0 and variance 1; a constant one becomes 0."""
    ordered, cut = np.sort(rows), int(CLIPPED * rows.shape[1])
    low, high = ordered[:, cut, None], ordered[:, -1 - cut, None]
    rows = (rows.clip(low, high) - low) / np.maximum(high - low, 1e-300)
    rows -= rows.mean(axis=1, keepdims=True)
    return rows / np.sqrt(np.square(rows).mean(axis=1, keepdims=True) + 1e-300)
