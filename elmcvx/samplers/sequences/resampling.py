"""Systematic resampling, which picks n indices with less noise than n independent picks would."""

import numpy as np

from elmcvx.arrays import Array


def systematic(weights: Array, n: int, offset: float = 0.5) -> Array:
    """Return the indices at which the cumulative weights pass (k + offset) / n of their total.

    With a uniform ``offset``, each index is picked n times its share of the weight, on average.
    """
    totals = np.cumsum(weights)
    marks = (np.arange(n) + offset) * (totals[-1] / n)
    return np.searchsorted(totals, np.minimum(marks, np.nextafter(totals[-1], 0)), side="right")


@np.errstate(under="ignore")
def resample(log_weights: Array, n: int, rng: np.random.Generator) -> Array:
    """Return n random indices, in proportion to weights that are given as logs."""
    return systematic(np.exp(log_weights - log_weights.max()), n, rng.random())
