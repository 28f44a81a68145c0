"""Calls to a user's function, in the form that it takes, with its answers checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array, Name
from elmcvx.errors import CallsStopped, InputError
from elmcvx.labels import plain_name


@dataclass(frozen=True, eq=False)
class Answer:
    """A row for each point and a column for each part, with NaN for a failure.

    A single score is one part. If every call raised, the ``parts`` are not known.
    """

    values: Array
    parts: tuple[Name, ...] | None

    @classmethod
    def joined(cls, answers: Sequence["Answer"]) -> "Answer":
        parts = next((answer.parts for answer in answers if answer.parts), None)
        return cls(np.concatenate([answer.ordered(parts) for answer in answers]), parts)

    def ordered(self, parts: tuple[Name, ...] | None) -> Array:
        """Return the values with their columns in this order."""
        if self.parts is None:
            return np.full((len(self.values), len(parts or [0])), np.nan)
        if parts is None or parts == self.parts:
            return self.values
        if set(parts) != set(self.parts):
            raise InputError(
                f"The score gave the {len(parts)} parts {[*parts[:8]]} at one point, and the "
                f"{len(self.parts)} parts {[*self.parts[:8]]} at another. Always give the same."
            )
        return self.values[:, [self.parts.index(part) for part in parts]]


@dataclass(frozen=True, eq=False)
class Caller:
    """Gives a function's ``Answer`` at each row of some points.

    Attributes
    ----------
    keywords : if the function takes its inputs by name, the columns of each.
    noun, nan_remedy : what messages call the function, and what to do if it gives NaN. With no
        remedy, NaN is an answer like any other.
    """

    function: Callable[..., Any]
    keywords: Mapping[str, int | slice] | None
    vectorized: bool
    may_fail: bool = False
    has_parts: bool = False
    noun: str = "score"
    nan_remedy: str | None = None

    def __call__(self, points: Array) -> Answer:
        if not self.vectorized and len(points) > 1:
            return Answer.joined([self(point[None]) for point in points])
        try:
            given = self._given(points.copy())  # The function may overwrite its argument.
        except (Exception, SystemExit) as error:
            if not self.may_fail:
                if isinstance(error, SystemExit):
                    raise CallsStopped(
                        f"The {self.noun} called sys.exit({error.code!r}). Have it return a "
                        "number, or say what a failure means with on_failure=."
                    ) from None
                raise
            if len(points) == 1:
                return Answer(np.full((1, 1), np.nan), None)
            # One bad point spoils its whole batch, so the batch is halved until it stands alone.
            return Answer.joined([self(half) for half in np.array_split(points, 2)])
        answer = parts_of(given, len(points)) if self.has_parts else self._single(given, points)
        if self.nan_remedy and not self.may_fail and np.isnan(answer.values).any():
            point = points[np.isnan(answer.values).any(axis=1).argmax()].tolist()
            raise InputError(f"{self.noun} returned NaN at the point {point}. {self.nan_remedy}")
        return answer

    def _given(self, points: Array) -> Any:
        if self.keywords is None:
            return self.function(points if self.vectorized else points[0])
        if self.vectorized:
            return self.function(**{name: points[:, at] for name, at in self.keywords.items()})
        own = {name: points[0, at] for name, at in self.keywords.items()}
        return self.function(**{name: x if x.ndim else x.item() for name, x in own.items()})

    def _single(self, given: Any, points: Array) -> Answer:
        n, parts = len(points), "If it gives a system's parts, say how they combine with system=."
        parts = parts if self.noun == "score" else ""
        if isinstance(given, dict):
            raise InputError(f"{self.noun} returned a dict, and not a number. {parts}")
        values = floats(given, f"The {self.noun}'s answer")
        if values.shape not in ((n,), (n, 1)) and not values.size == n == 1:
            form = f"one number for each row, {(n,)}: use x[:, 0] and axis=1, or vectorized=False"
            raise InputError(
                f"{self.noun} returned shape {values.shape} for points of shape {points.shape}, "
                f"but must return {form if self.vectorized else 'one number'}. {parts}"
            )
        return Answer(values.reshape(n, 1).copy(), (0,))


def parts_of(given: Any, n: int) -> Answer:
    """Read the parts' values at n points: an array of shape (n, k), or a dict or frame by part."""
    what, names = "The score's answer", None
    if hasattr(given, "keys") and (names := tuple(map(plain_name, given.keys()))):
        columns = [np.ravel(floats(given[name], f"Part {name!r}")) for name in names]
        for name, column in zip(names, columns):
            if len(column) not in (1, n):
                raise InputError(f"Part {name!r} has {len(column)} values, for {n} points.")
        given = np.transpose([np.broadcast_to(column, n) for column in columns])
    elif isinstance(given, tuple):  # As from "return stress, deflection".
        return parts_of(dict(enumerate(given)), n) if given else parts_of([], n)
    values = floats(given, what)
    if n == 1 and values.size == 1 and np.isnan(values).all():
        return Answer(np.full((1, 1), np.nan), None)
    values = values.reshape(1, -1) if n == 1 and values.size in values.shape else values
    if values.ndim != 2 or len(values) != n or not values.size:
        raise InputError(
            f"With system=, the score must give a row of parts for each point, shape ({n}, k), "
            f"or a dict by part. It gave shape {values.shape}; np.column_stack makes rows."
        )
    return Answer(values.copy(), names or tuple(range(values.shape[1])))
