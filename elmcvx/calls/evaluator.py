"""The one evaluator, which counts a function's calls, spreads them out, and keeps them."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from elmcvx.arrays import MOST_KEPT, Array
from elmcvx.calls.caller import Answer, Caller
from elmcvx.calls.store import Store, key
from elmcvx.errors import Interrupted
from elmcvx.tasks import as_finished

MESSAGE = 0.005
"""About the seconds that it takes to send a task to a worker, and its answer back."""
LONGEST_SHARED = 0.1
"""Pieces share a task only up to these seconds, so that a run which is killed loses little."""

DIGITS = 1e-5
"""The relative change that a repeated call may show. Single precision and ODE solvers repeat about
five digits."""
MOST_DRIFT = 1e-3
"""However large a function's offset, it may not move by more than this share of its spread."""


@dataclass(eq=False)
class Evaluator:
    """A batch is cut into the same pieces with or without an executor, so no digit changes.

    Attributes
    ----------
    pieces, least_piece : the most pieces of a vectorised batch, and the fewest points in one.
    verify : refuses the store if its calls are another function's. It runs before the first call.
    calls, failures : how many points were evaluated, and how many of those calls failed.
    tick : is told of each piece that is done.
    """

    caller: Caller
    pieces: int = 1
    least_piece: int = 1
    executor: Executor | None = None
    store: Store | None = None
    verify: Callable[[Store], None] | None = None
    calls: int = 0
    failures: int = 0
    tick: Callable[[int], Any] | None = None
    _kept: list[tuple[Array, Answer]] = field(default_factory=list)
    _pace: float = np.inf

    def __call__(self, points: Array) -> Answer:
        """Return the answers at one point or more, calling only where the store has none."""
        store, n, found = self.store, len(points), []
        count = max(min(n // self.least_piece, self.pieces), 1) if self.caller.vectorized else n
        edges = np.arange(count + 1) * n // count
        pieces = [*map(np.arange, edges, edges[1:])]
        if store:
            done = np.array([key(point) in store.known for point in points])
            self._check_store(store, will_write=not done.all())
            found += [(np.flatnonzero(done), store.answer(points[done]))] if done.any() else []
            pieces = [rows for piece in pieces if len(rows := piece[~done[piece]])]
        try:
            for k, answer in self._answers([points[rows] for rows in pieces]):
                found.append((pieces[k], answer))
                if store:
                    store.add(points[pieces[k]], answer)
                if self.tick:
                    self.tick(len(pieces[k]))
        finally:  # The pieces that were done count, whatever has stopped the rest.
            answer = self._recorded(points, found)
        return answer

    def _recorded(self, points: Array, found: list[tuple[Array, Answer]]) -> Answer:
        if not found:
            return Answer(np.zeros((0, 1)), None)
        found.sort(key=lambda piece: piece[0][0])
        rows = np.concatenate([own for own, _ in found])
        answer = Answer.joined([own for _, own in found])
        answer = Answer(answer.values[np.argsort(rows)], answer.parts)
        self.calls += len(rows)
        self.failures += int(np.isnan(answer.values).any(axis=1).sum())
        if self.calls * (points[0].size + answer.values.shape[1] - 1) <= MOST_KEPT:
            self._kept.append((points[np.sort(rows)], answer))
        return answer

    def _check_store(self, store: Store, will_write: bool) -> None:
        """Refuse a store before paying for anything. One that is only replayed may be read-only."""
        if will_write:
            store.require_writable()
        if self.verify:
            self.verify(store)
            self.verify = None

    def afresh(self, points: Array) -> Answer:
        """Call at some points again, beyond the budget and the store."""
        found = dict(self._answers([point[None] for point in points]))
        return Answer.joined([found[k] for k in range(len(points))])

    def _answers(self, pieces: list[Array]) -> Iterator[tuple[int, Answer]]:
        """Call on the pieces. Quick ones share a task, to save messages; that changes no number.

        With m pieces of t seconds, k to a task, the messages take (m / k) · MESSAGE and the last
        task may run alone for k · t. Their sum is least at k = √(m · MESSAGE / t).
        """
        if self.executor is None or not pieces:
            yield from enumerate(map(self.caller, pieces))
            return
        seconds = max(len(pieces[0]) * self._pace, 1e-9)
        size = max(int(min(np.sqrt(len(pieces) * MESSAGE / seconds), LONGEST_SHARED / seconds)), 1)
        tasks = [(self.caller, pieces[k : k + size]) for k in range(0, len(pieces), size)]
        for task, (answers, pace) in as_finished(self.executor, _call_each, tasks):
            self._pace = pace
            yield from enumerate(answers, task * size)

    def kept(self, d: int) -> tuple[Array, Answer]:
        """Return the first 64 MB of the calls. If there are none, the points have d columns."""
        nothing = np.zeros((0, d)), Answer(np.zeros((0, 1)), None)
        points, answers = zip(*(self._kept or [nothing]))
        return np.concatenate(points), Answer.joined(answers)


def _call_each(caller: Caller, pieces: list[Array]) -> tuple[list[Answer], float]:
    """Return each piece's answer, and the seconds that one point took."""
    began = time.perf_counter()
    answers = [caller(piece) for piece in pieces]
    return answers, (time.perf_counter() - began) / sum(map(len, pieces))


@contextmanager
def carrying(calls: Callable[[], tuple[Array, Array]]) -> Iterator[None]:
    """Put the finished calls on whatever stops a run, as its ``points`` and ``scores``."""
    try:
        yield
    except KeyboardInterrupt:
        if len((found := calls())[0]):
            raise Interrupted(*found) from None
        raise
    except Exception as error:
        vars(error)["points"], vars(error)["scores"] = calls()
        raise


def drift(values: Array, rows: Array, now: Array) -> str | None:
    """Say so if some ``rows`` of earlier values are not what the function gives ``now``."""
    then, sound = values[rows], values[np.isfinite(values).all(axis=1)]
    low, middle, high = np.quantile(sound, [0.1, 0.5, 0.9], axis=0, method="lower")
    spread = high - low + np.abs(then - middle)
    allowed = np.minimum(DIGITS * (np.abs(then) + spread), MOST_DRIFT * spread)
    changed = np.argwhere(~(np.abs(now - then) <= allowed + 1e-9 * np.abs(then)))
    if not len(changed):
        return None
    return f"one point gave {then[*changed[0]]:.10g}, and now {now[*changed[0]]:.10g}"
