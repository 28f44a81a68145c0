"""The product of the target's marginals, f_2, estimated from draws of the target.

Given the other terms of a draw, term i is f truncated at C = γ − their sum. Averaging these over
the draws gives the marginal π(x) = f(x) · mean of 1{x ≥ C} / P(X ≥ C), which is one lookup in a
cumulative sum over the sorted C. Identical terms pool their C.
"""

import math

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.proposals.sums import Groups, sums_of_others


class ProductOfMarginals:
    """A normalised density, fitted to ``points`` drawn from f given S ≥ γ."""

    def __init__(self, groups: Groups, gamma: float, points: Array) -> None:
        cuts = gamma - sums_of_others(points)
        self._d, self._parts = points.shape[1], []
        for marginal, where in groups:
            # One untruncated part is added, so that the density is positive wherever f is.
            ordered = np.append(-np.inf, np.sort(cuts[:, where], axis=None))
            hazards = marginal.hazard(ordered)
            ordered, hazards = ordered[hazards < np.inf], hazards[hazards < np.inf]
            with np.errstate(under="ignore"):
                log_means = np.logaddexp.accumulate(hazards) - math.log(len(hazards))
            self._parts.append((marginal, where, ordered, hazards, log_means))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        x = np.empty((self._d, n))
        for marginal, where, cuts, hazards, _ in self._parts:
            picks = rng.integers(len(cuts), size=(len(where), n))
            drawn = marginal.quantile(hazards[picks] + rng.standard_exponential(picks.shape))
            x[where] = np.maximum(drawn, cuts[picks])
        return x.T

    def log_ratio(self, points: Array) -> Array:
        """Return log(f_2 / f)."""
        total = np.zeros(len(points))
        for _, where, cuts, _, log_means in self._parts:
            values = points.T[where].ravel()
            order, found = np.argsort(values), np.empty(len(values))
            # Sorted queries keep the binary search in cache, which more than pays for the sort.
            found[order] = log_means[np.searchsorted(cuts, values[order], side="right") - 1]
            total += found.reshape(len(where), -1).sum(axis=0)
        return total
