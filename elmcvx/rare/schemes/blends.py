"""Grouping many exponential tilts, and a few untilted components, into a scheme's few densities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.schemes.scheme import Shared
from elmcvx.rare.schemes.shares import tuned_shares
from elmcvx.weights import log_sum

HEDGE = 0.4
"""A tilt's bound may be loose, so this much more is shared by the bounds' square roots."""
KEPT = 0.15
"""The part of the first shares that tuning keeps, since a pilot can miss a rare component."""
LEAST_BANDED = 0.3
"""Tilts with less than this share in all are put in fewer bands, so that none has few draws."""


@dataclass(frozen=True, eq=False)
class Blend:
    """Some rows of the components' log ``ratios``, mixed in proportion to ``shares``."""

    ratios: Shared
    members: Array
    shares: Array

    @property
    def log_shares(self) -> Array:
        return np.log(self.shares / self.shares.sum())

    def log_weight(self, points: Array) -> Array:
        logs = self.ratios(points)
        if len(self.members) == 1:
            return logs[self.members[0]]
        return log_sum(logs[self.members] + self.log_shares[:, None])


def first_shares(log_bounds: Array, untilted: Sequence[float]) -> Array:
    """Share the draws among tilts by their bounds on the probability; the untilted come last."""
    bounds = np.exp(log_bounds - log_bounds.max(initial=-1e300))
    bounds /= max(bounds.sum(), 1.0)
    shares = np.append(bounds + HEDGE * np.sqrt(bounds) / max(np.sqrt(bounds).sum(), 1.0), untilted)
    return shares / shares.sum()


def cautious_shares(log_parts: Array, log_target: Array, log_drawn: Array, first: Array) -> Array:
    return (1 - KEPT) * tuned_shares(log_parts, log_target, log_drawn, first) + KEPT * first


def bands(tilts: Array, most: int) -> dict[str, Array]:
    """Cut the tilts, given by their shares, into runs of about equal share; return the members."""
    places = ((np.cumsum(tilts) - tilts / 2) * most / max(tilts.sum(), LEAST_BANDED)).astype(int)
    return {f"tilted {k}": np.flatnonzero(places == b) for k, b in enumerate(np.unique(places), 1)}
