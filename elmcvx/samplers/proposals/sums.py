"""The thesis's samplers for independent terms whose sum is large.

Points have shape (n, d). A *group* is a marginal with the indices of the terms that follow it.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.inverse import ByHazard, hazards_between
from elmcvx.samplers.markov import run_chains

Groups: TypeAlias = Sequence[tuple[ByHazard, Array]]


def heavy_mixture(
    marginals: Sequence[ByHazard], gamma: float, n: int, rng: np.random.Generator
) -> Array:
    """Draw from f_1 ∝ f(x) · Σ 1{x_i ≥ γ}: one term, picked by its tail, is made to exceed γ."""
    hazards = np.array([marginal.hazard(gamma) for marginal in marginals])
    with np.errstate(under="ignore"):
        tails = np.exp(hazards.min() - hazards)
    large = rng.choice(len(marginals), size=n, p=tails / tails.sum())
    x = rng.standard_exponential((len(marginals), n))
    for i, marginal in enumerate(marginals):
        mine = np.flatnonzero(large == i)
        x[i, mine] += hazards[i]
        x[i] = marginal.quantile(x[i])
        x[i, mine] = np.maximum(x[i, mine], gamma)
    return x.T


def sums_of_others(points: Array) -> Array:
    """Return each row's sum without each entry. Subtracting would lose the small terms."""
    others = np.zeros_like(points)
    others[:, 1:] = np.cumsum(points[:, :-1], axis=1)
    others[:, :-1] += np.cumsum(points[:, :0:-1], axis=1)[:, ::-1]
    return others


def gibbs_sum(
    marginals: Sequence[ByHazard],
    gamma: float,
    starts: Array,
    sweeps: int,
    rng: np.random.Generator,
    cap: float = np.inf,
    burn_in: int = 0,
) -> Draws:
    """Run Gibbs chains on f given S ≥ γ and all terms below ``cap``: f_3, or without a cap f_s."""
    ceilings = [float(marginal.hazard(cap)) if cap < np.inf else cap for marginal in marginals]
    highest = cap * (1 - 1e-15 * len(marginals) * np.sign(cap))

    def sweep(state: Array) -> Array:
        x, before = state.T, np.zeros(len(state))
        after = np.cumsum(x[:0:-1], axis=0)[::-1]
        for i, marginal in enumerate(marginals):
            low = gamma - (before + after[i] if i < len(after) else before)
            drawn = marginal.quantile(hazards_between(marginal.hazard(low), ceilings[i], rng))
            x[i] = np.minimum(np.maximum(drawn, low), highest)
            before += x[i]
        return state

    draws = run_chains(sweep, np.array(starts, dtype=float, order="F"), sweeps, burn_in)
    return Draws(lifted(draws.points, gamma), draws.chains)


def lifted(points: Array, gamma: float) -> Array:
    """Mend, in place, rows whose sum rounding could put below γ, by raising their largest term."""
    ones = np.ones(points.shape[1])
    with np.errstate(invalid="ignore", over="ignore"):
        short = gamma + 2.3e-16 * len(ones) * (np.abs(points) @ ones) - points @ ones
    rows = np.flatnonzero((short > 0) & (short < np.inf))
    points[rows, points[rows].argmax(axis=1)] += short[rows]
    return points


def shuffled(points: Array, groups: Groups, rng: np.random.Generator) -> Array:
    """Permute each row at random within every group of identical terms."""
    result = np.empty_like(points)
    for _, where in groups:
        result[:, where] = rng.permuted(points[:, where], axis=1)
    return result
