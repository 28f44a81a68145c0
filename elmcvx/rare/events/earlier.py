"""Whether calls that were made earlier came from this score: a few are made again, to see."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from elmcvx.arrays import Array
from elmcvx.rare.events.event import Exceeds

DIGITS, MOST_DRIFT = 1e-5, 1e-3
"""Single precision and ODE solvers repeat about five digits. But however large a score's offset,
it may not move by more than the second share of the scores' spread."""

TIED = 0.2
"""If this share of the scores are repeats, the score takes steps and its extremes say little."""

PAIRS, MOST_COMPARED = 3, 4_000
"""So many of the closest pairs across the boundary are tried, among the latest calls each side."""


def telling(event: Exceeds, points: Array, scores: Array) -> Array:
    """Return which calls to make again: the extremes, and for a step the nearest to its edge.

    A pass/fail score whose edge has moved is unchanged everywhere but next to that edge.
    """
    usable = np.flatnonzero(np.isfinite(scores))
    if not len(usable):
        return usable
    signed = event.signed(scores[usable])
    chosen = [usable[signed.argmin()], usable[signed.argmax()]]
    if len(np.unique(signed)) <= (1 - TIED) * len(signed):
        level = signed.max() if event.gamma is None else min(event.level, signed.max())
        hits, safe = (usable[side][-MOST_COMPARED:] for side in (signed >= level, signed < level))
        if len(safe):
            inside, outside = (
                event.inputs.to_normal(event.columns.random_part(points[side])).clip(-40, 40)
                for side in (hits, safe)
            )
            distances, nearest = KDTree(outside).query(inside)
            closest = np.argsort(distances)[:PAIRS]
            # In many dimensions no two calls are close, but a plane still ranks them.
            normal = _parting_normal(inside, outside)
            edges = hits[(inside @ normal).argmin()], safe[(outside @ normal).argmax()]
            chosen += [*hits[closest], *safe[nearest[closest]], *edges]
    return np.unique(chosen)


def _parting_normal(inside: Array, outside: Array) -> Array:
    """Return the slope of a logistic regression of the side on the point, by Newton's method."""
    x = np.pad(np.vstack([inside, outside]), ((0, 0), (0, 1)), constant_values=1.0)
    sides, slopes = np.arange(len(x)) < len(inside), np.zeros(x.shape[1])
    for _ in range(20 if x.shape[1] <= 200 else 1):
        chances = (1 + np.tanh(x @ slopes / 2)) / 2
        curvature = x.T * (chances * (1 - chances)) @ x + 1e-3 * np.eye(len(slopes))
        slopes += np.linalg.solve(curvature, (sides - chances) @ x - 1e-3 * slopes)
    return slopes[:-1]


def changed(
    event: Exceeds, points: Array, scores: Array, score: Callable[[Array], Array]
) -> str | None:
    """Say so if ``score`` no longer gives what it gave at the most telling of these calls."""
    if not len(rows := telling(event, points, scores)):
        return None
    then, now = scores[rows], score(points[rows])
    low, middle, high = np.quantile(scores[np.isfinite(scores)], [0.1, 0.5, 0.9], method="lower")
    spread = high - low + np.abs(then - middle)
    allowed = np.minimum(DIGITS * (np.abs(then) + spread), MOST_DRIFT * spread) + 1e-9 * np.abs(
        then
    )
    for k in np.flatnonzero(~(np.abs(now - then) <= allowed))[:1]:
        return f"one point gave {then[k]:.10g}, and now {now[k]:.10g}"
    return None
