"""Unions of boxes in standard normal space, which have known probabilities and are easy to draw.

A *condition* says that one coordinate lies beyond a threshold, and perhaps short of another. A box
is a set of conditions that all hold. Both classes are densities relative to the standard normal,
with known constants.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import stats
from scipy.special import log_ndtr

from elmcvx.arrays import Array


@dataclass(frozen=True, eq=False)
class Conditions:
    """Condition c holds where ``depths[c] ≤ sides[c] · u[axes[c]] ≤ ends[c]``, in d dimensions."""

    d: int
    axes: Array
    sides: Array
    depths: Array
    ends: Array

    def margins(self, points: Array) -> Array:
        along = self.sides * points[:, self.axes]
        return np.minimum(along - self.depths, self.ends - along)

    def lowered(self, gap: float) -> Self:
        return replace(self, depths=self.depths - gap, ends=self.ends + gap)


def _normals_within(lows: Array, highs: Array, rng: np.random.Generator) -> Array:
    points, is_cut = rng.standard_normal(lows.shape), np.isfinite(lows) | np.isfinite(highs)
    points[is_cut] = stats.truncnorm.ppf(rng.random(is_cut.sum()), lows[is_cut], highs[is_cut])
    return points


@dataclass(frozen=True, eq=False)
class Boxes:
    """Row k of ``members`` marks the conditions of box k.

    A point's weight is the number of boxes that hold it, so the constant is the sum of their
    probabilities, and a draw is from one box, picked in proportion to its probability.
    """

    conditions: Conditions
    members: Array

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """Each box's lower and upper end on each axis."""
        own, (boxes, which) = self.conditions, np.nonzero(self.members)
        depths = np.full((2, len(self.members), own.d), -np.inf)
        near = 1 * (own.sides[which] < 0)
        np.maximum.at(depths, (near, boxes, own.axes[which]), own.depths[which])
        np.maximum.at(depths, (1 - near, boxes, own.axes[which]), -own.ends[which])
        return depths[0], -depths[1]

    @cached_property
    @np.errstate(divide="ignore", under="ignore")
    def log_chances(self) -> Array:
        # Φ(b) − Φ(a) = Φ(−a) − Φ(−b). The form in the lower tail loses no digits.
        lows, highs = self._ends
        near, far = log_ndtr(np.minimum(highs, -lows)), log_ndtr(np.minimum(lows, -highs))
        return (near + np.log(-np.expm1(np.minimum(far - near, 0.0)))).sum(axis=1)

    @property
    def log_constant(self) -> float:
        return float(np.logaddexp.reduce(self.log_chances))

    @np.errstate(divide="ignore")
    def log_weight(self, points: Array) -> Array:
        unmet = (self.conditions.margins(points) < 0).astype(np.float32)
        return np.log(np.count_nonzero(unmet @ self.members.T.astype(np.float32) == 0, axis=1))

    @np.errstate(under="ignore")
    def sample(self, n: int, rng: np.random.Generator) -> Array:
        picks = rng.choice(len(self.members), n, p=np.exp(self.log_chances - self.log_constant))
        lows, highs = self._ends
        return _normals_within(lows[picks], highs[picks], rng)


@dataclass(frozen=True, eq=False)
class AtLeast:
    """The standard normal, given at least k conditions. Each has its own axis, and no end."""

    conditions: Conditions
    k: int

    @cached_property
    @np.errstate(under="ignore")
    def _log_tails(self) -> Array:
        """At [c, j], the log probability that at least j of the conditions from c on hold."""
        depths = self.conditions.depths
        tails = np.full((len(depths) + 1, self.k + 1), -np.inf)
        tails[:, 0] = 0.0
        for c in reversed(range(len(depths))):
            holds, fails = log_ndtr(-depths[c]), log_ndtr(depths[c])
            tails[c, 1:] = np.logaddexp(holds + tails[c + 1, :-1], fails + tails[c + 1, 1:])
        return tails

    @property
    def log_constant(self) -> float:
        return float(self._log_tails[0, -1])

    def log_weight(self, points: Array) -> Array:
        holding = np.count_nonzero(self.conditions.margins(points) >= 0, axis=1)
        return np.where(holding >= self.k, 0.0, -np.inf)

    @np.errstate(under="ignore")
    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Decide each condition in turn, given how many must still hold."""
        own, tails, needed = self.conditions, self._log_tails, np.full(n, self.k)
        points = rng.standard_normal((n, own.d))
        for c, depth in enumerate(own.depths):
            fewer = np.maximum(needed - 1, 0)
            holds = rng.random(n) < np.exp(
                log_ndtr(-depth) + tails[c + 1, fewer] - tails[c, needed]
            )
            needed = np.where(holds, fewer, needed)
            ends = np.where(holds, depth, -np.inf), np.where(holds, np.inf, depth)
            points[:, own.axes[c]] = own.sides[c] * _normals_within(*ends, rng)
        return points
