"""One call to a user's score, with its answer checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array
from elmcvx.errors import InputError


def checked_scores(score: Callable[[Array], Any], points: Array) -> Array:
    """Score a copy of the points, so that the score may overwrite its argument."""
    values = floats(score(points.copy()), "The score's answer").copy()
    if (
        values.shape not in ((len(points),), (len(points), 1))
        and not values.size == len(points) == 1
    ):
        raise InputError(
            f"score returned shape {values.shape} for points of shape {points.shape}, but must "
            f"return shape {(len(points),)}. Each row is a point: use x[:, 0] and axis=1."
        )
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(
            f"score returned NaN at the point {points[row].tolist()}. Far tails are explored, so "
            "define it on the whole support: return -inf where the event does not happen."
        )
    return values.reshape(-1)
