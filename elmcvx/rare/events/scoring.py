"""Calls to the score, which are the cost of a black-box event: checked, counted and spread out."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from elmcvx.arrays import MOST_KEPT, Array
from elmcvx.rare.events.calls import checked_scores
from elmcvx.rare.events.event import Exceeds
from elmcvx.tasks import in_order

SHORT_TASK = 0.1
"""Seconds below which a task's messages cost a noticeable part of its time."""
SATURATED = 6.0
"""Beyond this in every normal coordinate, distinct points can round to the same x."""


def _call_each(score: Callable[[Array], Any], pieces: list[Array]) -> tuple[list[Array], float]:
    """Return each piece's scores, and the seconds that one point took."""
    began = time.perf_counter()
    answers = [checked_scores(score, piece) for piece in pieces]
    return answers, (time.perf_counter() - began) / sum(map(len, pieces))


class Scorer:
    """An event's score. Points are cut into the same pieces with or without an executor."""

    def __init__(
        self,
        event: Exceeds,
        executor: Executor | None = None,
        tick: Callable[[int], Any] | None = None,
    ) -> None:
        self.event, self.calls = event, 0
        self._executor, self._tick, self._pace = executor, tick, np.inf
        self._kept: list[tuple[Array, Array]] | None = [] if event.is_costly else None
        self._saturated: dict[bytes, float] = {}

    def __call__(self, u: Array) -> Array:
        """Score points in standard normal space."""
        x = self.event.inputs.from_normal(u)
        far = np.flatnonzero(np.abs(u[:, 0]) > SATURATED)
        keys = {k: x[k].tobytes() for k in far[np.abs(u[far]).min(axis=1) > SATURATED].tolist()}
        if not keys:
            return self.at(x)
        firsts = {key: k for k, key in keys.items() if key not in self._saturated}
        new, scores = np.ones(len(x), bool), np.empty(len(x))
        new[list(keys)], new[list(firsts.values())] = False, True
        scores[new] = self.at(x[new])
        self._saturated.update((key, scores[k]) for key, k in firsts.items())
        scores[list(keys)] = [self._saturated[key] for key in keys.values()]
        return scores

    def at(self, x: Array) -> Array:
        """Score points in the inputs' own units."""
        if not len(x):
            return np.zeros(0)
        count = 1 if self._kept is None else max(min(len(x) // 256, 64), min(len(x) // 4, 8), 1)
        pieces, scores = np.array_split(x, count), []
        for piece, values in zip(pieces, self._answers(pieces)):
            self.calls += len(piece)
            scores.append(values)
            if self._kept is not None and self.calls * self.event.d <= MOST_KEPT:
                self._kept.append((piece, values))
            if self._tick:
                self._tick(len(piece))
        return np.concatenate(scores)

    def _answers(self, pieces: list[Array]) -> Iterator[Array]:
        """Score the pieces. Quick ones share a task, to save messages; that changes no number."""
        if self._executor is None or self._kept is None:  # A sum is quicker than any message.
            yield from (checked_scores(self.event.score, piece) for piece in pieces)
            return
        fewest, size = max(getattr(self._executor, "_max_workers", 2), 2), 1
        while len(pieces) >= 2 * size * fewest and size * len(pieces[0]) * self._pace < SHORT_TASK:
            size *= 2
        tasks = [(self.event.score, pieces[k : k + size]) for k in range(0, len(pieces), size)]
        for answers, pace in in_order(self._executor, _call_each, tasks):
            self._pace = pace
            yield from answers

    @property
    def scored(self) -> tuple[Array, Array]:
        """The points scored so far, and their scores."""
        points, scores = zip((np.zeros((0, self.event.d)), np.zeros(0)), *(self._kept or []))
        return np.concatenate(points), np.concatenate(scores)

    def release(self) -> None:
        """Let go of the run that this scorer served."""
        vars(self).update(vars(Scorer(self.event)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Scorer, (self.event,)
