"""Calls to the score, which are the cost of a black-box event: counted, spread out and stored."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from elmcvx.arrays import MOST_KEPT, Array
from elmcvx.rare.events.calls import Caller
from elmcvx.rare.events.earlier import changed
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.store import Store, key
from elmcvx.tasks import as_finished, workers_of

SHORT_TASK = 0.1
"""Seconds below which a task's messages cost a noticeable part of its time."""
SATURATED = 6.0
"""Beyond this in every normal coordinate, distinct points can round to the same x."""


def _call_each(caller: Caller, pieces: list[Array]) -> tuple[list[Array], float]:
    """Return each piece's scores, and the seconds that one point took."""
    began = time.perf_counter()
    answers = [caller(piece) for piece in pieces]
    return answers, (time.perf_counter() - began) / sum(map(len, pieces))


class Scorer:
    """An event's signed score. Points are cut into the same pieces with or without an executor.

    Attributes
    ----------
    calls, failures : how many points were scored, and how many of those calls failed.
    """

    def __init__(
        self,
        event: Exceeds,
        executor: Executor | None = None,
        store: Any = None,
    ) -> None:
        self.event, self.calls, self.failures = event, 0, 0
        self.executor, self._pace = executor, np.inf
        self.tick: Callable[[int], Any] = int
        self._kept: list[tuple[Array, Array]] = []
        self._saturated: dict[bytes, float] = {}
        self._store = None if store is None else Store(store, event)
        self._is_store_checked = False

    def aim_at(self, level: float) -> None:
        """Move the threshold, as a quantile's search does. The calls so far still count."""
        self.event = self.event.at_level(level)

    def __call__(self, u: Array) -> Array:
        """Score points in standard normal space."""
        if not len(u):
            return np.zeros(0)
        x, scores = self.event.inputs.from_normal(u), np.empty(len(u))
        far, new = np.flatnonzero(np.abs(u[:, 0]) > SATURATED), np.ones(len(x), bool)
        keys = {k: x[k].tobytes() for k in far[np.abs(u[far]).min(axis=1) > SATURATED].tolist()}
        firsts = {key: k for k, key in keys.items() if key not in self._saturated}
        new[list(keys)], new[list(firsts.values())] = False, True
        scores[new] = self.at(x[new] if keys else x)
        self._saturated.update((key, scores[k]) for key, k in firsts.items())
        scores[list(keys)] = [self._saturated[key] for key in keys.values()]
        return scores

    def at(self, x: Array) -> Array:
        """Score points of the random inputs, in their own units."""
        event = self.event
        if not (event.is_costly and len(x)):  # A sum is quicker than any message.
            self.calls += len(x)
            return event.scores(x) if len(x) else np.zeros(0)
        points, values = event.columns.complete(x), np.empty(len(x))
        count = min(len(x), event.pieces) if event.caller.vectorized else len(x)
        edges, done = np.arange(count + 1) * len(x) // count, np.zeros(len(x), bool)
        if self._store:
            for k, point in enumerate(points):
                if (stored := self._store.known.get(key(point))) is not None:
                    values[k], done[k] = stored, True
        pieces = [np.arange(*ends) for ends in zip(edges, edges[1:])]
        pieces = [rows for piece in pieces if len(rows := piece[~done[piece]])]
        if self._store:
            self._check_store(self._store, will_write=bool(pieces))
        try:
            for k, answer in self._answers([points[rows] for rows in pieces]):
                values[pieces[k]], done[pieces[k]] = answer, True
                if self._store:
                    self._store.add(points[pieces[k]], answer)
                self.tick(len(answer))
        finally:
            self.calls += int(done.sum())
            self.failures += int(np.isnan(values[done]).sum())
            if self.calls * event.d <= MOST_KEPT:
                self._kept.append((points[done], values[done]))
        return event.signed(values)

    def _check_store(self, store: Store, will_write: bool) -> None:
        """Refuse a store before paying for anything. One that is only replayed may be read-only."""
        if will_write:
            store.require_writable()
        if not self._is_store_checked:
            if change := changed(self.event, *store.calls, self._again):
                store.refuse(f"was made with another score: {change}")
            self._is_store_checked = True

    def _again(self, points: Array) -> Array:
        """Score whole points afresh, beyond the budget."""
        found = dict(self._answers([point[None] for point in points]))
        return np.concatenate([found[k] for k in range(len(points))])

    def _answers(self, pieces: list[Array]) -> Iterator[tuple[int, Array]]:
        """Score the pieces. Quick ones share a task, to save messages; that changes no number."""
        if self.executor is None:
            yield from enumerate(map(self.event.caller, pieces))
            return
        fewest, size = max(workers_of(self.executor), 2), 1
        while len(pieces) >= 2 * size * fewest and size * len(pieces[0]) * self._pace < SHORT_TASK:
            size *= 2
        tasks = [(self.event.caller, pieces[k : k + size]) for k in range(0, len(pieces), size)]
        for task, (answers, pace) in as_finished(self.executor, _call_each, tasks):
            self._pace = pace
            yield from enumerate(answers, task * size)

    @property
    def scored(self) -> tuple[Array, Array]:
        """The points scored so far, and the score's own values; NaN where it failed."""
        points, scores = zip((np.zeros((0, len(self.event.marginals))), np.zeros(0)), *self._kept)
        return np.concatenate(points), np.concatenate(scores)

    def release(self) -> None:
        """Let go of the run that this scorer served."""
        if self._store:
            self._store.close()
        vars(self).update(vars(Scorer(self.event)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Scorer, (self.event,)
