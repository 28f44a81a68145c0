"""Scores with several regions, each a paraboloid in the inputs' normal scores."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import elmcvx as elm
from benchmarks.audit.trials import Answer, Problem

WARPS = {
    "none": lambda g: g,
    "offset": lambda g: 3e8 + 1e7 * g,
    "exp": lambda g: np.exp(np.minimum(g / 2, 300)),
    "cubic": lambda g: g + g**3 / 10,
    "asinh": np.arcsinh,
}
TRUTH_DRAWS = 200_000


@dataclass(frozen=True)
class Inputs:
    """Normal and lognormal inputs in unlike units."""

    units: np.ndarray
    spreads: np.ndarray
    is_log: np.ndarray

    @classmethod
    def random(cls, rng, d):
        return cls(10 ** rng.uniform(-4, 8, d), rng.uniform(0.05, 0.3, d), rng.random(d) < 0.3)

    @property
    def marginals(self):
        return [
            stats.lognorm(spread, scale=unit) if is_log else stats.norm(unit, spread * unit)
            for unit, spread, is_log in zip(self.units, self.spreads, self.is_log)
        ]

    def normal_scores(self, x):
        ratios = x / self.units
        return np.where(self.is_log, np.log(np.abs(ratios)), ratios - 1) / self.spreads


@dataclass(frozen=True)
class Paraboloids:
    """Part k fails where normals[k]·u − bends[k] (across[k]·u)² ≥ depths[k]."""

    normals: np.ndarray
    across: np.ndarray
    bends: np.ndarray
    depths: np.ndarray

    @classmethod
    def random(cls, rng, d, count, depth):
        is_rotated = count > 2 * d or rng.random() < 0.7
        normals = rng.standard_normal((count, d))
        if not is_rotated:
            normals = rng.permutation(np.vstack([np.eye(d), -np.eye(d)]))[:count]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        across = rng.standard_normal((count, d))
        across -= (across * normals).sum(axis=1, keepdims=True) * normals
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        return cls(normals, across, rng.uniform(0, 0.12, count), depth + rng.uniform(0, 0.6, count))

    def margins(self, u):
        return u @ self.normals.T - self.bends * (u @ self.across.T) ** 2 - self.depths

    def union(self, rng):
        """Return log P(any part fails) and its error, by drawing from the enclosing half-spaces."""
        chances = special.ndtr(-self.depths)
        k = rng.choice(len(chances), TRUTH_DRAWS, p=chances / chances.sum())
        u = rng.standard_normal((TRUTH_DRAWS, self.normals.shape[1]))
        along = -special.ndtri(chances[k] * (1 - rng.random(TRUTH_DRAWS)))
        u += (along - (u * self.normals[k]).sum(axis=1))[:, None] * self.normals[k]
        holding = np.maximum((u @ self.normals.T >= self.depths).sum(axis=1), 1)
        weights = chances.sum() * (self.margins(u).max(axis=1) >= 0) / holding
        return math.log(weights.mean()), weights.std() / weights.mean() / math.sqrt(TRUTH_DRAWS)


def problem(rng, calls):
    d, count = round(2 * 10 ** rng.random()), int(31 ** rng.random())
    inputs = Inputs.random(rng, d)
    parts = Paraboloids.random(rng, d, count, rng.uniform(3, 5))
    # Each part's own unit: alike, within a factor of ten, or unlike.
    decades = float(rng.choice([0, 0, 0, 0.5, 0.5, 3]))
    units = 10 ** rng.uniform(-decades, decades, count)
    name = str(rng.choice([*WARPS]))
    warp, seed = WARPS[name], rng.integers(2**32)

    def score(x):
        return warp((units * parts.margins(inputs.normal_scores(x))).max(axis=1) / units.min())

    def solve():
        event = elm.Exceeds(score, inputs.marginals, float(warp(0.0)))
        return Answer.of_result(elm.estimate(event, max_evaluations=calls, rng=seed))

    description = f"{count} regions, {d} inputs, units within 1e±{decades:g}, warp {name}"
    return Problem(description, solve, *parts.union(rng))
