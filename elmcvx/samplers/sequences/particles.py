"""The one particle loop, under splitting and sequential Monte Carlo: reweight, resample, and move.

A *potential* gives each point a score. A *rung* is a density, which weighs a point by that score,
with a Markov move that keeps it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Protocol, Self, TypeVar

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.sequences.resampling import resample

Score = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Particles:
    """Scored points, each with its first ancestor, its chain, and its parent on the rung below."""

    points: Array
    scores: Array
    roots: Array
    chains: Array
    parents: Array

    @classmethod
    def of(cls, points: Array, score: Score) -> "Particles":
        return cls(points, score(points), *[np.arange(len(points))] * 3)

    @classmethod
    def joined(cls, parts: Sequence["Particles"]) -> "Particles":
        return cls(*(np.concatenate([getattr(own, f.name) for own in parts]) for f in fields(cls)))

    def __getitem__(self, which: Array | slice) -> "Particles":
        return Particles(*(getattr(self, field.name)[which] for field in fields(self)))

    def __len__(self) -> int:
        return len(self.scores)

    def moved_to(self, points: Array, scores: Array, level: float) -> "Particles":
        """Take the proposed points whose scores reach the level."""
        take = scores >= level
        points = np.where(take[:, None], points, self.points)
        return replace(self, points=points, scores=np.where(take, scores, self.scores))

    def resampled(self, log_weights: Array, count: int, rng: np.random.Generator) -> "Particles":
        """Return the starts of ``count`` chains, picked in proportion to the weights."""
        order = rng.permutation(len(self))
        starts = self[order[resample(log_weights[order], count, rng)]]
        return replace(starts, chains=np.arange(count))


class Moving(Protocol):
    def step(
        self, now: Particles, k: int, score: Score, rng: np.random.Generator
    ) -> tuple[Particles, Self]:
        """Take a chain's k-th step. Also return the rung with its move tuned by the outcome."""


R = TypeVar("R", bound=Moving)


def walk(
    rung: R, starts: Particles, length: int, score: Score, rng: np.random.Generator, tune: bool
) -> tuple[Particles, R]:
    """Return every state of chains from these starts, in order of step, and the rung as tuned.

    Keeping every step is Dau and Chopin's waste-free form (2022), which splitting always had.
    """
    visited = [starts]
    for k in range(length):
        moved, tuned = rung.step(visited[-1], k, score, rng)
        visited.append(moved)
        rung = tuned if tune else rung
    return Particles.joined(visited[1:]), rung


def next_level(scores: Array, level: float, gamma: float, passing: float) -> float:
    """Return the level that a share ``passing`` of the scores reach, but at most γ.

    With ties that may be the present ``level``, so it is at least the next score above it.
    """
    top = np.quantile(scores, 1 - passing, method="higher")
    higher = scores[scores > level]
    return float(min(max(top, higher.min()) if higher.size else top, gamma))
