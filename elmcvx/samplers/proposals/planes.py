"""Half-spaces of standard normal space, which have known probabilities and are easy to draw."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from elmcvx.arrays import Array
from elmcvx.weights import log_sum

INSIDE = 1e-9
"""A draw lies this far inside its own half-space, so that no rounding puts it out."""


@dataclass(frozen=True, eq=False)
class Planes:
    """Half-space k is ``normals[k] · u ≥ depths[k]``. The normals have length 1.

    Each ``log_…`` method takes the points' ``projections``, and is relative to the standard normal.
    """

    normals: Array
    depths: Array

    def __len__(self) -> int:
        return len(self.depths)

    def __getitem__(self, which: Array) -> "Planes":
        return Planes(self.normals[which], self.depths[which])

    def lowered(self, gap: float) -> "Planes":
        return Planes(self.normals, self.depths - gap)

    def projections(self, points: Array) -> Array:
        return points @ self.normals.T

    @cached_property
    def log_total(self) -> float:
        """The log of the sum of their probabilities."""
        return float(np.logaddexp.reduce(log_ndtr(-self.depths)))

    @cached_property
    @np.errstate(under="ignore")
    def shares(self) -> Array:
        return np.exp(log_ndtr(-self.depths) - self.log_total)

    @np.errstate(divide="ignore")
    def log_count(self, projections: Array) -> Array:
        """Return the log of how many half-spaces hold each point. Its constant is the total."""
        return np.log(np.count_nonzero(projections >= self.depths, axis=1))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Draw from each half-space in proportion to its probability."""
        picks = rng.choice(len(self), n, p=self.shares)
        tails = log_ndtr(-self.depths[picks]) - rng.standard_exponential(n)
        return self._placed(picks, INSIDE - ndtri_exp(tails), rng)

    def log_around(self, projections: Array) -> Array:
        """Return the log density of unit normals that are centred on the planes' nearest points."""
        reach = np.maximum(self.depths, 0.0)
        logs = log_ndtr(-self.depths) - self.log_total - reach**2 / 2
        return log_sum((projections * reach + logs).T)

    def sample_around(self, n: int, rng: np.random.Generator) -> Array:
        picks = rng.choice(len(self), n, p=self.shares)
        return self._placed(picks, self.depths[picks].clip(0.0) + rng.standard_normal(n), rng)

    def _placed(self, picks: Array, projections: Array, rng: np.random.Generator) -> Array:
        points = rng.standard_normal((len(picks), self.normals.shape[1]))
        normals = self.normals[picks]
        return points + (projections - np.einsum("ij,ij->i", points, normals))[:, None] * normals
