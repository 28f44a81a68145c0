"""Scores with several regions, each a paraboloid in the inputs' normal scores."""

import math
from dataclasses import dataclass, replace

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
    description = f"{count} regions, {d} inputs, units within 1e±{decades:g}"
    return _folded(description, inputs, parts, units, calls, rng)


def hidden(rng, calls):
    """The slope leads to one region. A steeper one, opposite or anywhere, holds as much or more."""
    d, is_two_sided = round(2 * 15 ** rng.random()), rng.random() < 0.5
    inputs, parts = Inputs.random(rng, d), Paraboloids.random(rng, d, 2, rng.uniform(3.5, 4.5))
    if is_two_sided:
        parts = replace(parts, normals=np.outer([1, -1], parts.normals[0]), bends=np.zeros(2))
    parts = replace(parts, depths=parts.depths[0] - [0, rng.uniform(0, 0.8)])
    units = np.array([1, 10 ** rng.uniform(0, 1.3)])
    kind = "two-sided" if is_two_sided else "hidden"
    return _folded(
        f"{kind}, {d} inputs, {units[1]:.1f} times as steep", inputs, parts, units, calls, rng
    )


def alike(rng, calls):
    """The weakest of some like links, among inputs that do not count. Some fail on both sides."""
    links, sides, seed = int(rng.integers(3, 16)), int(rng.integers(1, 3)), rng.integers(2**32)
    inputs = Inputs.random(rng, links + int(rng.integers(6)))
    depths = rng.uniform(3.5, 4.5) + rng.choice([0, 0.4]) * rng.random(links)

    def score(x):
        u = inputs.normal_scores(x)[:, :links]
        return (depths - (np.abs(u) if sides == 2 else u)).min(axis=1)

    def solve():
        event = elm.Below(score, inputs.marginals, 0)
        return Answer.of_result(elm.estimate(event, max_evaluations=calls, rng=seed))

    truth = -np.expm1(np.log1p(-sides * special.ndtr(-depths)).sum())
    return Problem(f"{links} links of {sides} sides", solve, math.log(truth))


def many_inputs(rng, calls):
    """One region, or two opposite ones, in which each of 40 to 800 inputs plays a small part."""
    d, sides = round(40 * 20 ** rng.random()), int(rng.integers(1, 3))
    normal, across = np.linalg.qr(rng.standard_normal((d, 2)))[0].T
    depth, bend, seed = rng.uniform(3, 5), rng.uniform(0, 0.12), rng.integers(2**32)
    warp = WARPS[name := str(rng.choice([*WARPS]))]

    def score(u):
        along = np.abs(u @ normal) if sides == 2 else u @ normal
        return warp(along - bend * (u @ across) ** 2 - depth)

    def solve():
        event = elm.Exceeds(score, [stats.norm()] * d, float(warp(0.0)))
        return Answer.of_result(elm.estimate(event, max_evaluations=calls, rng=seed))

    truth = sides * stats.norm.expect(lambda t: stats.norm.sf(depth + bend * t**2), epsabs=0)
    return Problem(f"{sides} sides, {d} inputs, warp {name}", solve, math.log(truth))


def _folded(description, inputs, parts, units, calls, rng):
    """Return the problem whose one score is a warp of the largest margin, in the parts' units."""
    name = str(rng.choice([*WARPS]))
    warp, seed = WARPS[name], rng.integers(2**32)

    def score(x):
        return warp((units * parts.margins(inputs.normal_scores(x))).max(axis=1) / units.min())

    def solve():
        event = elm.Exceeds(score, inputs.marginals, float(warp(0.0)))
        return Answer.of_result(elm.estimate(event, max_evaluations=calls, rng=seed))

    return Problem(f"{description}, warp {name}", solve, *parts.union(rng))
