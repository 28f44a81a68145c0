"""Many inputs. There a mixture fits one or two regions, and any more only cost time and calls."""

import math

import numpy as np

from elmcvx.rare.exploring.calls import MANY_INPUTS, Calls
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.samplers.sequences.splitting import SubsetSimulation

LEAST_FOR_TEST = 10_000
"""The fewest planned calls that can pay for the test."""
TEST_POINTS = 400
"""The points that the test starts from."""
COHERENT = 0.986
"""Mixtures are tried if nine in ten blends of high points reach this quantile, as a plane's do."""


def scattered_subsets(
    calls: Calls, scale: int, rng: np.random.Generator
) -> SubsetSimulation | None:
    """Return a short run to γ if high scores lie in many directions, as a first passage's do.

    If two normal points a and b score high in one region, or in two opposite ones, then one of
    (a ± b) / √2 scores higher still.
    """
    if calls.d <= MANY_INPUTS or scale < LEAST_FOR_TEST:
        return None
    start = Particles.of(rng.standard_normal((TEST_POINTS, calls.d)), calls.far)
    best = start[np.argsort(start.scores)[-TEST_POINTS // 20 :]]
    others = [np.roll(best.points, k, axis=0) for k in (1, 2, 3)]
    blends = np.vstack([best.points + sign * other for sign in (1, -1) for other in others])
    better = calls.far(blends / math.sqrt(2)).reshape(2, -1).max(axis=0)
    if np.quantile(better, 0.1) >= np.quantile(start.scores, COHERENT):
        return None
    subsets = SubsetSimulation(start, calls.gamma)
    subsets.advance(calls.far, scale // 20, scale // 4, rng)
    return subsets if subsets.arrived else None
