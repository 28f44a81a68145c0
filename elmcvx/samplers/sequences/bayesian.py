"""A prior and a likelihood, in the forms that users give them, as a potential for particles."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from elmcvx.arguments import one_of, streams, unmasked
from elmcvx.arrays import Array
from elmcvx.calls.caller import Caller
from elmcvx.calls.evaluator import Evaluator, carrying, drift
from elmcvx.calls.store import Store
from elmcvx.errors import InputError
from elmcvx.samplers.laws.columns import check_keywords
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.samplers.sequences.priors import Prior
from elmcvx.tasks import checked_executor, in_order

PIECES, LEAST_PIECE = 16, 32
"""A batch is cut into at most 16 pieces, of at least 32 points."""

NAN_REMEDY = (
    "It must be a number wherever the prior is positive, or -inf where the likelihood is 0. To "
    "count every failure as a likelihood of 0, pass on_failure='zero'."
)

Draw = Callable[[int, np.random.Generator], Any]
Move = Callable[[Array, float, np.random.Generator], Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """Calling it gives the log-likelihood at some *states*.

    States are the user's own points if the user gives the ``move``. Otherwise they are standard
    normals, one for each latent coordinate of the prior.
    """

    evaluator: Evaluator
    given: Prior | Draw
    move: Move | None

    @property
    def prior(self) -> Prior:
        assert isinstance(self.given, Prior)
        return self.given

    @property
    def calls(self) -> int:
        return self.evaluator.calls

    def points(self, states: Array) -> Array:
        return states if self.move else self.prior.points(states)

    def __call__(self, states: Array) -> Array:
        return self.at(self.points(states)) if len(states) else np.zeros(0)

    def at(self, points: Array) -> Array:
        """Return the log-likelihood at the user's points. A failure that is allowed is a 0."""
        values = self.evaluator(points).values[:, 0] if len(points) else np.zeros(0)
        if values.max(initial=0.0, where=~np.isnan(values)) == np.inf:
            point = points[np.nanargmax(values)].tolist()
            raise InputError(f"log_likelihood is inf at the point {point}. It must be bounded.")
        return np.where(np.isnan(values), -np.inf, values)

    def prior_states(self, n: int, rng: np.random.Generator) -> Array:
        if isinstance(self.given, Prior):
            normals = rng.standard_normal((n, self.prior.d))
            return self.prior.points(normals) if self.move else normals
        points = unmasked(self.given(n, rng), "The prior's draws")
        if points.shape[:1] != (n,):
            raise InputError(f"prior returned shape {points.shape} for {n} draws. Give a row each.")
        return points

    def from_the_prior(self, n: int, rng: np.random.Generator) -> Particles:
        return Particles.of(self.prior_states(n, rng), self)

    def moved(self, points: Array, beta: float, rng: np.random.Generator) -> Array:
        """Apply the user's move, a piece at a time. It may overwrite its argument."""
        assert self.move is not None
        pieces = np.array_split(points.copy(), max(min(len(points) // LEAST_PIECE, PIECES), 1))
        seeds = map(np.random.default_rng, streams(rng, len(pieces)))
        tasks = [(piece, beta, seed) for piece, seed in zip(pieces, seeds)]
        found = [*map(np.asarray, in_order(self.evaluator.executor, self.move, tasks))]
        for piece, moved in zip(pieces, found):
            if moved.shape != piece.shape:
                raise InputError(
                    f"move returned shape {moved.shape}; it must return {piece.shape}."
                )
        return np.concatenate(found)


@contextmanager
def posed(
    log_likelihood: Any,
    prior: Any,
    move: Move | None,
    vectorized: bool,
    executor: Any,
    store: Any = None,
    on_failure: str = "raise",
) -> Iterator[Problem]:
    """Check the arguments and open the problem. Whatever stops its run carries its calls."""
    if not callable(log_likelihood) or not (move is None or callable(move)):
        raise InputError("log_likelihood must be a function of the points, and so must move.")
    is_function = callable(prior) and not hasattr(prior, "cdf")
    if is_function and move is None:
        raise InputError(
            "A prior that is a function needs move(points, beta, rng), which leaves prior × "
            "likelihood^beta unchanged. For a map of the unit cube, use elm.transformed."
        )
    given = prior if is_function else Prior.of(prior)
    if keywords := None if is_function else given.keywords:
        check_keywords(log_likelihood, [*keywords])
    caller = Caller(
        log_likelihood,
        keywords,
        bool(vectorized),
        may_fail=one_of(on_failure, ("raise", "zero"), "on_failure") == "zero",
        noun="log_likelihood",
        nan_remedy=NAN_REMEDY,
    )
    evaluator = Evaluator(caller, PIECES, LEAST_PIECE, checked_executor(executor))
    problem = Problem(evaluator, given, move)
    if store is not None:
        # A few draws from a fixed stream tell one prior from another.
        some = problem.points(problem.prior_states(4, np.random.default_rng(0)))
        about = {"quantiles": some.reshape(4, -1).tolist(), "names": keywords and [*keywords]}
        evaluator.store = Store(store, caller, about)
        evaluator.verify = partial(_verify, evaluator, some)

    def calls() -> tuple[Array, Array]:
        points, answer = evaluator.kept(1)
        return points, answer.values[:, 0]

    try:
        with carrying(calls):
            yield problem
    finally:
        if evaluator.store:
            evaluator.store.close()


def _verify(evaluator: Evaluator, like: Array, store: Store) -> None:
    """Refuse a store whose least or greatest finite value the log-likelihood no longer gives."""
    points, answer = store.calls
    if len(finite := np.flatnonzero(np.isfinite(answer.values[:, 0]))):
        rows = np.unique(finite[np.argsort(answer.values[finite, 0])[[0, -1]]])
        now = evaluator.afresh(points[rows].reshape(-1, *like.shape[1:]).astype(like.dtype))
        if change := drift(answer.values, rows, now.values):
            store.refuse(f"was made with another log_likelihood: {change}")
