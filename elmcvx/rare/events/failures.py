"""Failed calls: what stands in for them, and whether they lie as ``on_failure`` supposes."""

import math

import numpy as np
from scipy.stats import mannwhitneyu

from elmcvx.arrays import Array

NEAREST_CALLS, SCATTERED_BELOW = 6, 0.25
"""Failures are scattered if under this share of their nearest neighbours failed too."""

MATTERS = 0.01
"""The share of the probability that matters. A region at distance r has about exp(−r² / 2)."""

MOST_JUDGED = 100
"""The most failed calls that are judged."""
MOST_INSPECTED = 20_000
"""Only this number of the earliest calls are looked at."""

MOST_TESTED = 4_000
"""The most calls in the test of whether skipping is fair."""
SKIPPING_ALARM = 1e-4
"""That test's chance of a needless warning."""


def scattered_failures(points: Array, has_failed: Array, log_probability: float) -> str | None:
    """Say so if calls fail among sound ones, more often than the estimate allows.

    ``points`` are normal scores. A region of failures far out is met by a few lone calls too. So
    those of the outer half are passed over, if a region there would be too unlikely to matter.
    """
    points = points[:MOST_INSPECTED].clip(-40, 40)
    has_failed = has_failed[:MOST_INSPECTED]
    squares = np.square(points).sum(axis=1)
    inner = squares <= max(np.median(squares), -2 * (log_probability + math.log(MATTERS)))
    judged = np.flatnonzero(has_failed & inner)[:MOST_JUDGED]
    if not len(judged) or len(points) <= 2 * NEAREST_CALLS:
        return None
    distances = squares - 2 * points[judged] @ points.T
    nearest = np.argpartition(distances, NEAREST_CALLS, axis=1)[:, : NEAREST_CALLS + 1]
    failed_too = (has_failed[nearest].sum(axis=1) - 1).mean() / NEAREST_CALLS
    share = has_failed[inner].mean()
    if failed_too >= SCATTERED_BELOW or log_probability > math.log(share / 3):
        return None
    return (
        f"About {share:.2g} of the calls failed, scattered among sound ones, and "
        "on_failure='event' counts them as the event. Its probability may then be near that share, "
        "and not this estimate. Mend the score, or use on_failure='skip'."
    )


def _nearest(points: Array, others: Array, rank: int = 0) -> Array:
    """Return which of the others is nearest to each point; or with rank 1, next nearest."""
    squares, found = np.square(others).sum(axis=1), []
    for some in np.array_split(points, -(-len(points) // 512)):
        found.append(np.argpartition(squares - 2 * some @ others.T, rank, axis=1)[:, rank])
    return np.concatenate(found)


def from_neighbours(points: Array, others: Array, scores: Array, default: float) -> Array:
    """Return the score of the nearest sound call.

    If a search took a skipped call for a safe one, it would learn to avoid wherever calls fail.
    """
    return scores[_nearest(points, others)] if len(others) else np.full(len(points), default)


def telling_failures(points: Array, scores: Array) -> str | None:
    """Say so if the calls that were skipped, whose scores are NaN, lie among high scores.

    Every call is judged by its nearest other sound one, so that the two kinds are compared alike.
    """
    some = slice(None, None, -(-len(points) // MOST_TESTED))
    points = points[some].clip(-40, 40)
    has_failed = np.isnan(scores[some])
    sound, values = points[~has_failed], scores[some][~has_failed]
    if len(sound) > 2 and not has_failed.any():
        return None
    if len(sound) > 2:
        beside = values[_nearest(points[has_failed], sound)], values[_nearest(sound, sound, 1)]
        if not mannwhitneyu(*beside, alternative="greater").pvalue < SKIPPING_ALARM:
            return None
    return (
        f"The {has_failed.mean():.0%} of calls that failed lie mostly in or near the event, so "
        "they may have to do with it, though on_failure='skip' says not. Run with 'safe' and with "
        "'event' for the two ends."
    )
