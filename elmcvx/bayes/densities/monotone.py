"""Layers that bend one number at a time: each coordinate, or the distance from the centre.

A layer's ``forward`` takes points towards the standard normal, and returns the log of its Jacobian.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv, ndtr

from elmcvx.arrays import Array

KNOTS = np.linspace(-4, 4, 129)
"""The normal scores at which a map is pinned. Beyond them it is straight."""
MOST_DEGREE = 4
MOST_RISE = 0.5
"""The most that a log radius rises between knots, which is twice a Cauchy's at the last knot."""


def _quantiles(values: Array, sample_size: float, baseline: Array) -> Array:
    """Return smooth quantiles at the knots, for values of this effective ``sample_size``.

    Their log slope is that of ``baseline`` plus a polynomial in the normal score, of the degree
    that the Bayesian information criterion picks. So they always rise.
    """
    reach = -KNOTS[ndtr(KNOTS) * len(values) >= 4][0]
    scores = KNOTS[np.abs(KNOTS) <= max(reach, 0.75)][::4]
    seen = np.interp(ndtr(scores) * (len(values) - 1), np.arange(len(values)), np.sort(values))
    middles = (KNOTS[1:] + KNOTS[:-1]) / 2
    gaps = np.maximum(np.diff(seen), 1e-3 * np.diff(seen).mean() + 1e-300)
    counts = np.diff(ndtr(scores))
    # The log of a gap that holds m draws has variance 1 / m, and is low by half of that.
    logs = np.log(gaps / np.diff(np.interp(scores, KNOTS, baseline))) + 0.5 / (counts * len(values))
    places = (scores[1:] + scores[:-1]) / 2
    root = np.sqrt(counts * sample_size)
    best = (np.inf, np.zeros(1))
    for degree in range(min(MOST_DEGREE + 1, len(places) // 2)):
        powers = np.polyfit(places, logs, degree, w=root)
        chi_squared = np.square(root * (np.polyval(powers, places) - logs)).sum()
        cost = chi_squared + degree * np.log(sample_size + 7)
        best = min(best, (cost, powers), key=lambda pair: pair[0])
    slopes = np.exp(np.polyval(best[1], np.clip(middles, scores[0] - 0.3, scores[-1] + 0.3)))
    found = np.append(0.0, np.cumsum(slopes * np.diff(baseline)))
    misses = (seen - np.interp(scores, KNOTS, found))[1:]
    return found + np.average(misses, weights=counts * (gaps.min() / gaps) ** 2)


def _bent(values: Array, old: Array, new: Array) -> tuple[Array, Array]:
    """Return the broken line through (old, new) at the values, and the log of its slope."""
    piece = np.clip(np.searchsorted(old, values) - 1, 0, len(old) - 2)
    slopes = np.diff(new) / np.diff(old)
    return new[piece] + slopes[piece] * (values - old[piece]), np.log(slopes)[piece]


@dataclass(frozen=True, eq=False)
class MarginalLayer:
    """Makes each coordinate normal, by the broken line from its ``values`` to their ``scores``."""

    values: tuple[Array, ...]
    scores: tuple[Array, ...]

    @classmethod
    def fitted(cls, points: Array, sample_size: float) -> "MarginalLayer":
        values = tuple(_quantiles(column, sample_size, KNOTS) for column in points.T)
        return cls(values, (KNOTS,) * len(values))

    def forward(self, points: Array) -> tuple[Array, Array]:
        bent, logs = zip(*map(_bent, points.T, self.values, self.scores))
        return np.transpose(bent), np.sum(logs, axis=0)

    def backward(self, points: Array) -> Array:
        return np.transpose([bent for bent, _ in map(_bent, points.T, self.scores, self.values)])

    def without_edges(self) -> "MarginalLayer":
        """Return the map whose tails are no lighter than a normal's.

        The gaps between the quantiles are made never to shrink, going outwards from the median.
        """
        gaps, middle = np.diff(self.values), len(KNOTS) // 2
        below = np.maximum.accumulate(gaps[:, middle - 1 :: -1], axis=1).cumsum(axis=1)
        above = np.maximum.accumulate(gaps[:, middle:], axis=1).cumsum(axis=1)
        medians = np.array(self.values)[:, [middle]]
        values = np.hstack([medians - below[:, ::-1], medians, medians + above])
        return MarginalLayer(tuple(values), self.scores)


@dataclass(frozen=True, eq=False)
class Radial:
    """Gives the radius the law that it has under the normal, which mends a tail that is heavy."""

    seen: Array
    normal: Array

    @classmethod
    def fitted(cls, points: Array, sample_size: float) -> "Radial":
        normal = np.log(2 * gammainccinv(points.shape[1] / 2, ndtr(-KNOTS))) / 2
        seen = _quantiles(np.log(np.linalg.norm(points, axis=1) + 1e-300), sample_size, normal)
        # Extrapolated quantiles can soar until a draw overflows, so each knot's rise is capped.
        excess = np.append(0.0, np.cumsum((np.diff(seen) - MOST_RISE).clip(0.0)))
        seen = seen - (excess - excess[len(KNOTS) // 2])
        # Where the radii are bunched the map is a high power, which would overflow if it went on.
        # So beyond the knots it is no steeper than a change of scale.
        slopes = np.minimum(np.diff(normal) / np.maximum(np.diff(seen), 1e-300), 1.0)
        return cls(
            seen=np.concatenate([[seen[0] - 1], seen, [seen[-1] + 1]]),
            normal=np.concatenate([[normal[0] - slopes[0]], normal, [normal[-1] + slopes[-1]]]),
        )

    def forward(self, points: Array) -> tuple[Array, Array]:
        old = np.log(np.linalg.norm(points, axis=1) + 1e-300)
        new, logs = _bent(old, self.seen, self.normal)
        return points * np.exp(new - old)[:, None], logs + points.shape[1] * (new - old)

    def backward(self, points: Array) -> Array:
        new = np.log(np.linalg.norm(points, axis=1) + 1e-300)
        return points * np.exp(_bent(new, self.normal, self.seen)[0] - new)[:, None]
