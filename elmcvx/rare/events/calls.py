"""Calls to a user's score, in the form that it takes, with its answers checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array
from elmcvx.errors import CallsStopped, InputError

ON_FAILURE = ("raise", "event", "safe")


@dataclass(frozen=True, eq=False)
class Caller:
    """Gives a score's value at each row of the inputs, or NaN where it failed and may."""

    score: Callable[..., Any]
    names: tuple[str, ...] | None
    vectorized: bool
    may_fail: bool

    def __call__(self, points: Array) -> Array:
        if not self.vectorized and len(points) > 1:
            return np.concatenate([self(point[None]) for point in points])
        try:
            answer = self._answer(points.copy())  # The score may overwrite its argument.
        except (Exception, SystemExit) as error:
            if not self.may_fail:
                if isinstance(error, SystemExit):
                    raise CallsStopped(
                        f"The score called sys.exit({error.code!r}). Have it return a number, or "
                        "say what a failure means with on_failure=."
                    ) from None
                raise
            # One bad point spoils its whole batch, so the batch is halved until it stands alone.
            halves = np.array_split(points, 2) if len(points) > 1 else []
            return np.concatenate([self(half) for half in halves] or [np.full(1, np.nan)])
        values = floats(answer, "The score's answer")
        if (
            values.shape not in ((len(points),), (len(points), 1))
            and not values.size == len(points) == 1
        ):
            form = "Each row is a point: use x[:, 0] and axis=1, or pass vectorized=False"
            raise InputError(
                f"score returned shape {values.shape} for points of shape {points.shape}, but must "
                f"return shape {(len(points),)}. "
                f"{form if self.vectorized else 'Return one number'}."
            )
        for row in np.flatnonzero(np.isnan(values))[: not self.may_fail]:
            raise InputError(
                f"score returned NaN at the point {points[row].tolist()}. Far tails are explored, "
                "so define it on the whole support, or say what a failure means with "
                "on_failure='event' or 'safe'."
            )
        return values.reshape(-1).copy()

    def _answer(self, points: Array) -> Any:
        if self.names is None:
            return self.score(points if self.vectorized else points[0])
        return self.score(
            **dict(zip(self.names, points.T if self.vectorized else points[0].tolist()))
        )
