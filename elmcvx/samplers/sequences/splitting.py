"""Splitting in standard normal space.

Particles that reach a level seed Markov chains which stay above it. Moves are preconditioned
Crank–Nicolson, u' = √(1 − σ²)·u + σ·ξ, which keep the normal law in any dimension, so a move is
accepted exactly when its score reaches the level. A score that counts has plateaus, across which
such moves only crawl, so there every other move redraws a few coordinates outright.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri_exp

from elmcvx.arrays import Array
from elmcvx.samplers.searches.normal_space import crank_nicolson
from elmcvx.samplers.sequences.particles import Particles, Score, next_level, walk

CHAIN_LENGTH = 10
"""The length of each chain. About one particle in this many passes each level."""


@dataclass(frozen=True, eq=False)
class Stage:
    """A level, and the moves above it: σ is size · spread along ``ways``, and size elsewhere."""

    level: float
    ways: Array
    spreads: Array
    size: float
    jumps: bool = False

    @classmethod
    def shaped_like(cls, seeds: Array, parents: Array, level: float, size: float) -> "Stage":
        (count, d), mean = seeds.shape, seeds.mean(axis=0)
        ways = (mean / max(float(np.linalg.norm(mean)), 1e-300))[:, None]
        if count >= 4 * d:
            ways = np.linalg.eigh((seeds - mean).T @ (seeds - mean))[1]
        # A few seeds may be near copies of each other, which says nothing about the room they have.
        spreads = np.sqrt((seeds @ ways).var(axis=0) + (parents @ ways).var(axis=0) * 5 / count)
        return cls(level, ways, np.clip(spreads, max(0.03 * spreads.max(), 0.5 / count), 1.0), size)

    def propose(self, points: Array, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal(points.shape)
        bulk, along = min(self.size, 1.0), np.minimum(self.size * self.spreads, 1.0)
        moved = crank_nicolson(points, bulk, noise)
        wanted = crank_nicolson(points @ self.ways, along, noise @ self.ways)
        return moved + (wanted - moved @ self.ways) @ self.ways.T

    def jump(self, points: Array, rng: np.random.Generator) -> Array:
        (count, d), moved = points.shape, points.copy()
        picks = rng.integers(d, size=(count, 1 + d // 8))
        np.put_along_axis(moved, picks, rng.standard_normal(picks.shape), axis=1)
        return moved

    def step(
        self, now: Particles, k: int, score: Score, rng: np.random.Generator
    ) -> tuple[Particles, "Stage"]:
        is_jump = self.jumps and k % 2 == 1
        scores = score(proposed := (self.jump if is_jump else self.propose)(now.points, rng))
        miss = 0.0 if is_jump else float(np.mean(scores >= self.level)) - 0.35
        size = min(max(self.size * math.exp(2.5 * miss / math.sqrt(k + 1)), 1e-6), 4.0)
        return now.moved_to(proposed, scores, self.level), replace(self, size=size)

    def run(
        self, above: Particles, n: int, score: Score, rng: np.random.Generator, adapt: bool = False
    ) -> tuple[Particles, "Stage"]:
        """Grow n particles from those ``above`` the level, and return the stage as adapted."""
        starts = above.resampled(np.zeros(len(above)), max(n // CHAIN_LENGTH, 1), rng)
        return walk(self, starts, CHAIN_LENGTH, score, rng, tune=adapt)


def fixed_splitting(
    stages: Sequence[Stage], d: int, n: int, score: Score, rng: np.random.Generator
) -> Iterator[Particles]:
    """Yield n nominal particles, then n above each level in turn, for as long as any survive."""
    particles = Particles.of(rng.standard_normal((n, d)), score)
    yield particles
    for stage in stages:
        particles = replace(particles, parents=np.arange(len(particles)))
        if not len(above := particles[particles.scores >= stage.level]):
            return
        particles = stage.run(above, n, score, rng)[0]
        yield particles


class SubsetSimulation:
    """Adaptive splitting, which finds its own levels on the way to γ.

    ``particles`` are those above the last level, whose log probability is about ``log_mass``, with
    roughly the ``variance`` that it would have if each chain were worth two independent draws.
    """

    def __init__(self, start: Particles, gamma: float, may_jump: bool = True) -> None:
        self.particles, self.gamma, self.log_mass = start, gamma, 0.0
        self.stages: list[Stage] = []
        self.variance = 0.0
        self.has_plateaus = len(np.unique(start.scores)) < len(start) / 2
        self._jumps = may_jump and self.has_plateaus and start.points.shape[1] > 4
        self.spent, self.stalls, self._size = 0, 0, len(start)

    @property
    def level(self) -> float:
        return self.stages[-1].level if self.stages else -math.inf

    @property
    def arrived(self) -> bool:
        return self.level >= self.gamma

    @property
    def radius(self) -> float:
        """The distance of a half-space that is as rare as the last level."""
        return -float(ndtri_exp(min(self.log_mass, -1.0)))

    def _levels_left(self, level: float) -> float:
        if level >= self.gamma or not 0 < level - self.level < math.inf:
            return 1.0
        return 2 + min(1.3 * (self.gamma - level) / (level - self.level), 30.0)

    def advance(self, score: Score, aim: int, limit: int, rng: np.random.Generator) -> None:
        """Add levels until γ, a plateau or ``limit`` calls, sized to spend about ``aim``."""
        self.stalls = 0
        while not self.arrived and self.stalls < 3 and limit - self.spent >= 2 * CHAIN_LENGTH:
            scores = self.particles.scores
            passing = min(max(1 / CHAIN_LENGTH, 20 / len(scores)), 0.3)
            level = next_level(scores, self.level, self.gamma, passing)
            rose = level > self.level
            self.stalls = 0 if rose else self.stalls + 1
            above = self.particles[scores >= level]
            n = max(
                (aim - self.spent) / self._levels_left(level), self._size / 4, 10 * CHAIN_LENGTH
            )
            n = int(min(n if rose else self._size, self._size, limit - self.spent))
            size = self.stages[-1].size if self.stages else 0.8
            stage = Stage.shaped_like(above.points, self.particles.points, float(level), size)
            stage = replace(stage, jumps=self._jumps)
            self.particles, stage = stage.run(above, n, score, rng, adapt=True)
            self.stages += [stage] * rose
            self.log_mass += math.log(len(above) / len(scores))
            self.variance += CHAIN_LENGTH / 2 * (1 / len(above) - 1 / len(scores))
            self.spent += len(self.particles)

    def failure(self, calls: int, short_of: Callable[[float], str]) -> str:
        """Say why γ was not reached."""
        top = self.particles.scores.max()
        cause = "levels off at" if self.stalls else "got no further than"
        return (
            f"The score {cause} {short_of(top)}, after {calls:,} "
            f"evaluations and near probability 1e{self.log_mass / math.log(10):.0f}. The event "
            "may be impossible: check gamma and the sign of the score. If it is only very rare, "
            "raise max_evaluations, or give the score a slope that leads towards it."
        )
