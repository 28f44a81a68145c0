"""Failed calls that count as the event, but lie scattered where no search for a region looks."""

import math

import numpy as np

from elmcvx.arrays import Array

NEIGHBOURS, ALONE = 6, 0.25
"""Failures are scattered if under this share of their nearest neighbours failed too."""

MOST_JUDGED, MOST_CALLS = 100, 20_000
"""So many failures are judged, among the first so many calls."""


def scattered_failures(points: Array, has_failed: Array, log_probability: float) -> str | None:
    """Say so if calls fail among sound ones, more often than the estimate allows.

    ``points`` are normal scores. The outer half of them is passed over: a region of failures far
    out is met by a few lone calls too, and does not matter.
    """
    points, has_failed = points[:MOST_CALLS].clip(-40, 40), has_failed[:MOST_CALLS]
    squares = np.square(points).sum(axis=1)
    inner = squares <= np.median(squares)
    judged = np.flatnonzero(has_failed & inner)[:MOST_JUDGED]
    if not len(judged) or len(points) <= 2 * NEIGHBOURS:
        return None
    distances = squares - 2 * points[judged] @ points.T
    nearest = np.argpartition(distances, NEIGHBOURS, axis=1)[:, : NEIGHBOURS + 1]
    failed_too = (has_failed[nearest].sum(axis=1) - 1).mean() / NEIGHBOURS
    share = has_failed[inner].mean()
    if failed_too >= ALONE or log_probability > math.log(share / 3):
        return None
    return (
        f"About {share:.2g} of the calls failed, scattered among sound ones, and "
        "on_failure='event' counts them as the event. Its probability may then be near that share, "
        "and not this estimate. Mend the score, or use on_failure='safe'."
    )
