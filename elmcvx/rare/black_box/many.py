"""Many inputs. There a mixture fits one or two regions, and any more only cost time and calls."""

import math

import numpy as np

from elmcvx.rare.exploring import tuning
from elmcvx.rare.exploring.calls import Calls
from elmcvx.samplers.splitting import Particles, SubsetSimulation


def scattered_climb(calls: Calls, scale: int, rng: np.random.Generator) -> SubsetSimulation | None:
    """Return a short climb to γ if high scores lie in many directions, as a first passage's do.

    If two normal points a and b score high in one region, or in two opposite ones, then one of
    (a ± b) / √2 scores higher still.
    """
    if calls.d <= tuning.MANY_INPUTS or scale < tuning.LEAST_FOR_MANY:
        return None
    start = Particles.of(rng.standard_normal((tuning.FIRST_OF_MANY, calls.d)), calls.far)
    best = start[np.argsort(start.scores)[-tuning.FIRST_OF_MANY // 20 :]]
    others = [np.roll(best.points, k, axis=0) for k in (1, 2, 3)]
    blends = np.vstack([best.points + sign * other for sign in (1, -1) for other in others])
    better = calls.far(blends / math.sqrt(2)).reshape(2, -1).max(axis=0)
    if np.quantile(better, 0.1) >= np.quantile(start.scores, tuning.COHERENT):
        return None
    climb = SubsetSimulation(start, calls.gamma)
    climb.advance(calls.far, scale // 20, scale // 4, rng)
    return climb if climb.arrived else None
