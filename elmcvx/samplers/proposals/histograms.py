"""Independent coordinates in standard normal space, each reweighted bin by bin.

A count of failed parts is large in a great many separate regions, too many for a mixture of
Gaussians. But given the event each part is nearly independent of the others, and only fails more
often. This is the thesis's product of marginals, learnt from a weighted sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from elmcvx.arrays import Array
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.inverse import open_uniforms
from elmcvx.samplers.proposals import sobol
from elmcvx.samplers.proposals.piecewise import Tables

_HALF = np.concatenate([[0.0, 0.5], np.arange(1, 4, 0.2), np.arange(4, 7, 0.5), [np.inf]])
EDGES = np.concatenate([-_HALF[:0:-1], _HALF])
"""Bins are narrowest where a part's threshold of failure usually lies."""
_OUTER, _INNER = (ndtr(-f(abs(EDGES[:-1]), abs(EDGES[1:]))) for f in (np.maximum, np.minimum))
MASSES = _INNER - _OUTER
_BLUR = np.exp(-0.5 * (np.subtract.outer(*[np.arange(len(MASSES))] * 2) / 1.5) ** 2)
"""One coordinate has few draws in a bin, so its neighbouring bins are heard too."""
NOMINAL_SHARE = 0.1
"""Kept in every coordinate, so that no bin is starved."""
RANKS = (0, 1, 2, 4, 8)
"""How many patterns of difference between the coordinates a fit may have."""


@dataclass(frozen=True, eq=False)
class Histograms:
    """Coordinate i falls in bin b with chance ``chances[i, b]``, and is normal within it."""

    chances: Array

    @classmethod
    def fitted(cls, points: Array, weights: Array, held: Array) -> "Histograms":
        """Fit with the rank that best predicts each half, ``held`` or not, from the other."""
        halves = [_shares(points[half], weights[half]) for half in (held, ~held)]

        def merit(rank: int) -> float:
            return sum((a * np.log(_smoothed(b, rank))).sum() for a, b in (halves, halves[::-1]))

        return cls(_smoothed(_shares(points, weights), max(RANKS, key=merit)))

    def cautious(self) -> "Histograms":
        """Return the fit drawn halfway to what its coordinates have in common."""
        return Histograms((self.chances + self.chances.mean(axis=0)) / 2)

    def log_ratio(self, points: Array) -> Array:
        """Return the log-density relative to the standard normal."""
        return np.log(self.chances / MASSES)[np.arange(points.shape[1]), _bins(points)].sum(axis=1)

    def _transform(self, u: Array) -> Array:
        bins, parts = Tables(np.log(self.chances)).invert(np.arange(len(u))[:, None], u)
        upper, parts = EDGES[bins] >= 0, np.clip(parts, 1e-9, 1 - 1e-9)
        tails = _OUTER[bins] + np.where(upper, 1 - parts, parts) * MASSES[bins]
        return (np.where(upper, -1, 1) * ndtri(tails)).T

    def independent(self, n: int, rng: np.random.Generator) -> Array:
        return self._transform(open_uniforms((len(self.chances), n), rng))

    def net(self, n: int, rng: np.random.Generator) -> Draws:
        """Return one randomised Sobol net of n points."""
        u = sobol.scrambled(len(self.chances), n, 1, rng)
        return Draws(self._transform(u), np.zeros(n, int))


def _bins(points: Array) -> Array:
    return np.searchsorted(EDGES[1:-1], points)


def _shares(points: Array, weights: Array) -> Array:
    counts = [np.bincount(column, weights, len(MASSES)) for column in _bins(points).T]
    return np.array(counts) / max(weights.sum(), 1e-300)


def _smoothed(shares: Array, rank: int) -> Array:
    """Keep what the coordinates have in common, and their ``rank`` strongest differences."""
    common = shares.mean(axis=0)
    blurred = np.maximum(common @ _BLUR, 1e-12)
    differences = (shares - common) @ _BLUR / np.sqrt(blurred)
    left, sizes, right = np.linalg.svd(differences, full_matrices=False)
    ratios = 1 + left[:, :rank] * sizes[:rank] @ right[:rank] / np.sqrt(blurred)
    smooth = common * np.maximum(ratios, 0.05)
    smooth = (1 - NOMINAL_SHARE) * smooth + NOMINAL_SHARE * MASSES
    return smooth / smooth.sum(axis=1, keepdims=True)
