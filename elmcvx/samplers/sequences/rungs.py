"""The densities between a prior and its posterior, and the Markov moves that keep each one.

A rung is the prior times L^β, or the prior where log L is at least a level. A user's move takes a
β, so it gets the first kind. The default moves get the second: tempering passes over a narrow spike
that holds most of the mass, and levels of the likelihood lead into it (Skilling, 2006).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from elmcvx.arrays import Array
from elmcvx.samplers.proposals.normals import Whitening
from elmcvx.samplers.searches.normal_space import crank_nicolson
from elmcvx.samplers.sequences.bayesian import Problem
from elmcvx.samplers.sequences.particles import Particles, Score
from elmcvx.samplers.sequences.priors import Prior

ACCEPTANCE = 0.25
"""The share of moves that the pilot tunes each step size to accept (Roberts and others, 1997)."""

MOVE_KINDS, EDGE = 5, 1e-9
"""The kinds of move. Those in the unit cube keep this far from its faces, where digits are lost."""


@dataclass(frozen=True, eq=False)
class Tempered:
    """The prior times L^β. At β = 0 that leaves out where L is 0."""

    beta: float

    def log_weights(self, log_likelihoods: Array) -> Array:
        is_zero = log_likelihoods == -np.inf
        return np.where(is_zero, -np.inf, self.beta * np.where(is_zero, 0.0, log_likelihoods))

    def step(
        self, now: Particles, k: int, score: Score, rng: np.random.Generator
    ) -> "tuple[Particles, Tempered]":
        assert isinstance(score, Problem)
        points = score.moved(now.points, self.beta, rng)
        return replace(now, points=points, scores=score(points)), self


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

    prior: Prior
    level: float
    archive: Array
    normal: Whitening
    sizes: Array

    @classmethod
    def of(cls, prior: Prior, level: float, archive: Array, sizes: Array) -> "Level":
        # The archive is few and correlated, so in many dimensions its correlations are shrunk.
        n, d = archive.shape
        normal = Whitening.fitted(archive, np.inf, ridge=min(d / n, 1.0) ** 2)
        return cls(prior, level, archive, normal, sizes)

    def log_weights(self, log_likelihoods: Array) -> Array:
        return np.where(log_likelihoods >= self.level, 0.0, -np.inf)

    def _proposed(self, u: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return each state's kind of move, its proposal, and the log of its acceptance ratio."""
        (n, d), rows = u.shape, np.arange(len(u))
        axes = rng.integers(d, size=(n,))
        if self.prior.is_categorical:
            new = u.copy()
            new[rows, axes] = rng.standard_normal(n)
            return np.full(n, 2), new, np.zeros(n)
        kinds, noise = rng.integers(MOVE_KINDS, size=(n,)), rng.standard_normal((n, d))
        z = self.normal.standardised(u)
        new_z = crank_nicolson(z, self.sizes[0], noise)
        first, second = self.archive[rng.integers(len(self.archive), size=(2, n))]
        is_jump = (rng.random(n) < 0.1) | (kinds == 4)
        multiples = np.where(is_jump, 1.0, self.sizes[kinds] * np.exp(rng.standard_normal(n)))
        steps = multiples[:, None] * (first - second)
        steps[kinds == 2] *= np.eye(d)[axes[kinds == 2]]
        new = np.where(kinds[:, None] == 0, self.normal.backward(new_z), u + steps)
        is_redrawn = (kinds == 2) & self.prior.has_atoms[axes]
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
        self, now: Particles, k: int, score: Score, rng: np.random.Generator
    ) -> "tuple[Particles, Level]":
        kinds, new, log_ratios = self._proposed(now.points, rng)
        # The prior's part of the test comes first, and a point that has not changed needs no call.
        is_tried = log_ratios > -rng.standard_exponential(len(now))
        scores = np.where(is_tried, now.scores, -np.inf)
        is_tried[is_tried] = self.prior.differ(new[is_tried], now.points[is_tried])
        scores[is_tried] = score(new[is_tried])
        tried, taken = (
            np.bincount(own, minlength=MOVE_KINDS) for own in (kinds, kinds[scores >= self.level])
        )
        sizes = np.minimum(self.sizes * np.exp((taken - ACCEPTANCE * tried) / (tried + 10)), 1.0)
        return now.moved_to(new, scores, self.level), replace(self, sizes=sizes)


Rung = Tempered | Level
