"""A prior and a likelihood, in the forms that users give them."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from elmcvx.arguments import floats, unmasked
from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.samplers.laws.columns import Columns
from elmcvx.samplers.laws.marginal import Marginal
from elmcvx.tasks import in_order

PIECES, LEAST_PIECE = 16, 32
"""A large batch is cut into the same pieces with or without an executor, so no digit changes."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A sampler's *states* are the user's own points if the user gives the move.

    Otherwise they are standard normals, one for each random entry of the prior.
    """

    log_likelihood: Callable[..., Any]
    draw: Callable[[int, np.random.Generator], Any] | None
    columns: Columns | None
    move: Callable[[Array, float, np.random.Generator], Any] | None
    vectorized: bool

    @classmethod
    def of(cls, log_likelihood: Any, prior: Any, move: Any, vectorized: bool) -> "Problem":
        if not callable(log_likelihood) or not (move is None or callable(move)):
            raise InputError("log_likelihood must be a function of the points, and so must move.")
        if hasattr(prior, "cdf"):
            raise InputError("prior must be a list of distributions. For one, write [prior].")
        if callable(prior):
            if move is None:
                raise InputError(
                    "A prior that is a function needs move(points, beta, rng), which leaves prior "
                    "× likelihood^beta unchanged. The default moves need a list of distributions."
                )
            return cls(log_likelihood, prior, None, move, bool(vectorized))
        if (columns := Columns.of(prior)).names:
            columns.check_keywords(log_likelihood)
        _ = columns.marginals  # It refuses what is no distribution.
        return cls(log_likelihood, None, columns, move, bool(vectorized))

    @cached_property
    def groups(self) -> list[tuple[Marginal, Array]]:
        """Each distinct law of the prior, with the entries that have it."""
        laws = self.columns.marginals if self.columns else ()
        return [(law, np.flatnonzero([law == own for own in laws])) for law in dict.fromkeys(laws)]

    @cached_property
    def is_discrete(self) -> Array:
        """Which of the prior's entries have atoms."""
        return np.array([law.grain > 0 for law in (self.columns.marginals if self.columns else ())])

    @cached_property
    def is_categorical(self) -> bool:
        """Whether every entry has a few values, which a fresh draw from its prior soon reaches.

        Both ends of each support must be atoms that hold at least Φ(−2), or 2.3%. A spin or a
        colour is such an entry. A count is not, since its tail takes small steps to reach.
        """
        u = np.array([[-8.0, 8.0], [-2.0, 2.0]])
        return all(np.array_equal(*law.from_normal(u)) for law, _ in self.groups)

    def _from_normal(self, u: Array) -> Array:
        assert self.columns is not None
        x = np.empty_like(u)
        for law, where in self.groups:
            x[:, where] = law.from_normal(u[:, where])
        return self.columns.complete(x)

    def points(self, states: Array) -> Array:
        return states if self.move else self._from_normal(states)

    def latent(self, states: Array, points: Array) -> Array:
        """Return the random entries, with each discrete one replaced by the normal behind it.

        Latent points have a density, whatever the prior is.
        """
        assert self.columns is not None
        return np.where(self.is_discrete, states, self.columns.random_part(points))

    def from_latent(self, latent: Array) -> Array:
        assert self.columns is not None
        x = latent.copy()
        for law, where in self.groups:
            if law.grain:
                x[:, where] = law.from_normal(x[:, where])
        return self.columns.complete(x)

    def prior_states(self, n: int, rng: np.random.Generator) -> Array:
        if self.draw is None:
            normals = rng.standard_normal((n, len(self.is_discrete)))
            return self._from_normal(normals) if self.move else normals
        points = unmasked(self.draw(n, rng), "The prior's draws")
        if points.shape[:1] != (n,):
            raise InputError(f"prior returned shape {points.shape} for {n} draws. Give a row each.")
        return points

    def moved(self, points: Array, beta: float, rng: np.random.Generator) -> Array:
        """Apply the user's move, which may overwrite its argument."""
        assert self.move is not None
        if (moved := np.array(self.move(points.copy(), beta, rng))).shape != points.shape:
            raise InputError(f"move returned shape {moved.shape}; it must return {points.shape}.")
        return moved

    def at(self, points: Array) -> Array:
        """Return the checked log-likelihood at some points."""
        names, n = self.columns and self.columns.names, len(points)

        def call(x: Array) -> Any:
            return self.log_likelihood(**dict(zip(names, x.T))) if names else self.log_likelihood(x)

        if not n:
            return np.zeros(0)
        answer = call(points.copy()) if self.vectorized else [*map(call, points.copy())]
        values = floats(answer, "log_likelihood's answer")
        if values.shape not in ((n,), (n, 1)) and not values.size == n == 1:
            raise InputError(
                f"log_likelihood returned shape {values.shape} for points of shape {points.shape}. "
                "It must return one number for each row, or else pass vectorized=False."
            )
        for row in np.flatnonzero(~(values < np.inf))[:1]:
            raise InputError(
                f"log_likelihood is {values.flat[row]} at the point {points[row].tolist()}. It "
                "must be a number wherever the prior is positive, or -inf where the likelihood is "
                "0."
            )
        return values.reshape(n).copy()


@dataclass(eq=False)
class Counted:
    """A problem's log-likelihood, with a count of its ``calls``, which ``tick`` is told of."""

    problem: Problem
    executor: Executor | None = None
    tick: Callable[[int], Any] = int
    pieces: int = PIECES
    calls: int = 0

    def __call__(self, points: Array) -> Array:
        cut = np.array_split(points, max(min(self.pieces, len(points) // LEAST_PIECE), 1))
        found = np.concatenate([*in_order(self.executor, self.problem.at, [(own,) for own in cut])])
        self.add(len(points))
        return found

    def add(self, calls: int) -> None:
        self.calls += calls
        self.tick(calls)
