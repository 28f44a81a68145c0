"""Fixed-effort splitting. A pilot sets the levels and the moves, which keeps the estimate unbiased.

Each first particle is given the weight of its descendants in the event. The weights of different
families are nearly independent, so their spread gives the error.
"""

import math
from functools import partial

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SamplingError
from elmcvx.rare.baselines.averaged import Averaged
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.schemes.plan import Request
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.samplers.sequences.splitting import (
    CHAIN_LENGTH,
    Stage,
    SubsetSimulation,
    fixed_splitting,
)


def _families(scorer: Scorer, stages: list[Stage], n: int, rng: np.random.Generator) -> Array:
    log_mass, roots = 0.0, np.zeros(0, int)
    run = fixed_splitting(stages[:-1], scorer.event.inputs.size, n, scorer, rng)
    for particles, stage in zip(run, stages):
        roots = particles.roots[particles.scores >= stage.level]
        if not roots.size:
            return np.full(n, -np.inf)
        log_mass += math.log(len(roots) / len(particles))
    with np.errstate(divide="ignore"):
        return log_mass + np.log(np.bincount(roots, minlength=n) * (n / len(roots)))


def splitting(request: Request) -> Averaged:
    scorer, scale, budget, rng = request.scorer, request.scale, request.budget, request.rng
    d = scorer.event.inputs.size
    size = min(max(scale // 80, 100), scale // 4)
    subsets = SubsetSimulation(
        Particles.of(rng.standard_normal((size, d)), scorer), scorer.event.level
    )
    subsets.advance(scorer, scale // 8, min(budget // 2, 2 * scale) - size, rng)
    spent, cost = size + subsets.spent, len(subsets.stages)
    if not subsets.arrived or budget - spent < cost * CHAIN_LENGTH:
        raise SamplingError(subsets.failure(spent, scorer.event.short_of))
    weights = partial(_families, scorer, subsets.stages)
    block = max((1 << 21) // d, 4_096)
    return Averaged(weights, block, max(scale - spent, scale // 2), spent, cost)
