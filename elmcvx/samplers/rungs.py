"""The densities between a prior and its posterior, and the Markov moves that keep each one.

A rung is the prior times L^β, or the prior where log L is at least a level. A user's move takes a
β, so it gets the first kind. The default moves get the second: tempering passes over a narrow spike
that holds most of the mass, and levels of the likelihood lead into it (Skilling, 2006).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from elmcvx.arrays import Array
from elmcvx.samplers.bayesian import Counted, Problem
from elmcvx.samplers.normal_space import crank_nicolson
from elmcvx.samplers.normals import Normal

ACCEPTANCE = 0.25
"""The share of moves that the pilot tunes each step size to accept (Roberts and others, 1997)."""

MOVE_KINDS, EDGE = 5, 1e-9
"""The kinds of move. Those in the unit cube keep this far from its faces, where digits are lost."""


@dataclass(frozen=True, eq=False)
class Population:
    """States, with the points that they stand for and the log-likelihoods there."""

    states: Array
    points: Array
    log_likelihoods: Array

    @classmethod
    def of(cls, states: Array, calls: Counted) -> "Population":
        return cls(states, points := calls.problem.points(states), calls(points))

    @classmethod
    def joined(cls, parts: "list[Population]") -> "Population":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def __getitem__(self, which: Array | slice) -> "Population":
        return Population(*(values[which] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.log_likelihoods)


@dataclass(frozen=True, eq=False)
class Tempered:
    """The prior times L^β. At β = 0 that leaves out where L is 0."""

    beta: float

    def log_weights(self, log_likelihoods: Array) -> Array:
        is_zero = log_likelihoods == -np.inf
        return np.where(is_zero, -np.inf, self.beta * np.where(is_zero, 0.0, log_likelihoods))

    def step(
        self, now: Population, calls: Counted, rng: np.random.Generator
    ) -> "tuple[Population, Tempered]":
        return Population.of(calls.problem.moved(now.states, self.beta, rng), calls), self


@dataclass(frozen=True, eq=False)
class Level:
    """The prior where log L is at least ``level``, with Metropolis moves in normal space.

    Each state proposes one of five moves, at random:

    0. Crank–Nicolson's about the normal that has the ``archive``'s mean and covariance, which
       crosses a convex region in one step.
    1. Differential evolution, which adds a multiple of the difference of two archived states (ter
       Braak and Vrugt, 2008). It follows ridges, and with the multiple 1 it jumps between modes.
    2. The same in one coordinate alone; or for a discrete one, a new draw from its prior.
    3. Differential evolution in the unit cube Φ(u), where a bounded prior's edge is not stretched.
    4. The same with the multiple 1.

    A categorical prior has no geometry to follow, so it gets move 2 alone.

    ``archive`` has the pilot's states above the level, and ``sizes`` each move's step size.
    """

    level: float
    archive: Array
    normal: Normal
    sizes: Array

    @classmethod
    def of(cls, level: float, archive: Array, sizes: Array) -> "Level":
        # The archive is few and correlated, so in many dimensions its correlations are shrunk.
        n, d = archive.shape
        normal = Normal.fitted(archive, np.inf, ridge=min(d / n, 1.0) ** 2)
        return cls(level, archive, normal, sizes)

    def log_weights(self, log_likelihoods: Array) -> Array:
        return np.where(log_likelihoods >= self.level, 0.0, -np.inf)

    def _proposed(
        self, u: Array, problem: Problem, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Return each state's kind of move, its proposal, and the log of its acceptance ratio."""
        (n, d), rows = u.shape, np.arange(len(u))
        kinds = np.full(n, 2) if problem.is_categorical else rng.integers(MOVE_KINDS, size=(n,))
        noise, axes = rng.standard_normal((n, d)), rng.integers(d, size=(n,))
        z = self.normal.standardised(u)
        new_z = crank_nicolson(z, self.sizes[0], noise)
        first, second = self.archive[rng.integers(len(self.archive), size=(2, n))]
        is_jump = (rng.random(n) < 0.1) | (kinds == 4)
        multiples = np.where(is_jump, 1.0, self.sizes[kinds] * np.exp(rng.standard_normal(n)))
        steps = multiples[:, None] * (first - second)
        steps[kinds == 2] *= np.eye(d)[axes[kinds == 2]]
        new = np.where(kinds[:, None] == 0, self.normal.backward(new_z), u + steps)
        is_redrawn = (kinds == 2) & problem.is_discrete[axes]
        new[rows[is_redrawn], axes[is_redrawn]] = noise[is_redrawn, 0]
        # The prior's ratio, times the proposal's for the moves that are not symmetric.
        log_ratios = (np.square(u) - np.square(new)).sum(axis=1) / 2
        log_ratios += (kinds == 0) * (np.square(new_z) - np.square(z)).sum(axis=1) / 2
        log_ratios[is_redrawn] = 0.0
        own = kinds >= 3
        start = ndtr(u[own])
        end = start + multiples[own, None] * (ndtr(first[own]) - ndtr(second[own]))
        is_inside = (np.abs(np.hstack([start, end]) - 0.5) < 0.5 - EDGE).all(axis=1)
        new[own], log_ratios[own] = ndtri(end.clip(0.0, 1.0)), np.where(is_inside, 0.0, -np.inf)
        return kinds, new, log_ratios

    def step(
        self, now: Population, calls: Counted, rng: np.random.Generator
    ) -> "tuple[Population, Level]":
        """Move each state once. Also return the rung with its step sizes tuned by the outcome."""
        problem, moved = calls.problem, now[np.arange(len(now))]
        kinds, new, log_ratios = self._proposed(now.states, problem, rng)
        # The prior's part of the test comes first, and a point that has not changed needs no call.
        rows = np.flatnonzero(log_ratios > -rng.standard_exponential(len(now)))
        points, values = problem.points(new[rows]), now.log_likelihoods[rows]
        is_new = (points != now.points[rows]).any(axis=1)
        values[is_new] = calls(points[is_new])
        is_taken = values >= self.level
        rows = rows[is_taken]
        moved.states[rows], moved.points[rows] = new[rows], points[is_taken]
        moved.log_likelihoods[rows] = values[is_taken]
        tried, taken = (np.bincount(own, minlength=MOVE_KINDS) for own in (kinds, kinds[rows]))
        sizes = self.sizes * np.exp((taken - ACCEPTANCE * tried) / (tried + 10))
        return moved, replace(self, sizes=np.minimum(sizes, 1.0))


Rung = Tempered | Level


def walked(
    rung: Rung, starts: Population, steps: int, calls: Counted, rng: np.random.Generator, tune: bool
) -> tuple[Population, Rung]:
    """Return every state of chains from these starts, in order of step; and the tuned rung."""
    visited = [starts]
    for _ in range(steps):
        moved, tuned = rung.step(visited[-1], calls, rng)
        visited.append(moved)
        rung = tuned if tune else rung
    return Population.joined(visited[1:]), rung
