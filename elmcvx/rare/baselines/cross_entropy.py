"""The cross-entropy method: importance sampling from the best member of a simple family."""

from functools import partial

import numpy as np

from elmcvx.arrays import Array, block_for
from elmcvx.errors import SamplingError
from elmcvx.rare.baselines.averaged import Averaged
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.events.sums import SumExceeds, independent_sum, is_independent_sum, row_sums
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.tilting.conditioned import ConditionedSum
from elmcvx.samplers.proposals.fitting import gaussian
from elmcvx.samplers.proposals.gaussians import Mixture
from elmcvx.samplers.sequences.particles import next_level
from elmcvx.weights import effective_size

LEAST_VARIANCE = 0.7
"""Below a half, the weights of an unbounded event have infinite variance."""


def _stretched(event: SumExceeds, means: Array, n: int, rng: np.random.Generator) -> Array:
    y = rng.standard_exponential((n, event.d)) * means
    log_weights = np.log(means).sum() - y @ (1 - 1 / means)
    return np.where(row_sums(event.inputs.quantile(y)) >= event.level, log_weights, -np.inf)


def _for_sum(event: SumExceeds, budget: int, rng: np.random.Generator) -> Averaged:
    """The thesis's version: exponential hazards, whose means are fitted to Gibbs draws."""
    pilot = max(min(4_000, budget // 4), 1)
    means = event.inputs.hazard(ConditionedSum.of(event, rng).sample(pilot, rng).points).mean(
        axis=0
    )
    for _, where in event.inputs.groups:
        means[where] = max(means[where].mean(), 1.0)
    return Averaged(partial(_stretched, event, means), block_for(event.d), pilot=pilot)


def _shifted(scorer: Scorer, fitted: Mixture, n: int, rng: np.random.Generator) -> Array:
    points = fitted.independent(n, rng)
    return np.where(scorer(points) >= scorer.event.level, -fitted.log_ratio(points), -np.inf)


@np.errstate(under="ignore")
def _multilevel(scorer: Scorer, scale: int, budget: int, rng: np.random.Generator) -> Averaged:
    """Refit one Gaussian in normal space to the best tenth of its draws, until they reach γ."""
    d = scorer.event.inputs.size
    gamma = scorer.event.level
    size = max(scale // 20, 10)
    fitted, level, spent = Mixture.round(np.zeros((1, d))), -np.inf, 0
    while level < gamma:
        if spent + size > min(0.8 * budget, 3 * scale):
            raise SamplingError(
                f"Cross-entropy reached {scorer.event.short_of(level)}, in "
                f"{spent:,} evaluations. The event may be impossible, or unlike one Gaussian. Use "
                "method='auto', or raise max_evaluations."
            )
        points = fitted.independent(size, rng)
        scores, spent = scorer(points), spent + size
        if spent == size and np.mean(scores >= gamma) > 0.6:
            break  # A likely event is best left to the inputs' own density.
        level = next_level(scores, level, gamma, 0.1)
        logs = -fitted.log_ratio(elite := points[scores >= level])
        weights = np.exp(logs - logs.max())
        fitted = gaussian(elite, weights, effective_size(weights)).widened(LEAST_VARIANCE)
    n = max(scale - spent, scale // 2)
    return Averaged(partial(_shifted, scorer, fitted), block_for(d), n, spent)


def cross_entropy(request: Request) -> Averaged:
    if is_independent_sum(request.event) and not any(
        m.grain for m in request.event.inputs.marginals
    ):
        return _for_sum(independent_sum(request.event, ""), request.budget, request.rng)
    return _multilevel(request.scorer, request.scale, request.budget, request.rng)
