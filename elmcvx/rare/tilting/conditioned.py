"""Gibbs draws from f given S ≥ γ, in many short chains that start in equilibrium.

The Gibbs sampler can need a thousand sweeps to move between "one term is large" and "all are",
so short chains from a fixed start are badly biased. These start from an importance resample of the
automatic scheme's mixture. Chains that share a start share a label.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SamplingError
from elmcvx.rare.events.sums import SumExceeds, row_sums
from elmcvx.rare.schemes.scheme import indicator
from elmcvx.rare.tilting.mixture import TunedMixture
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.inverse import hazards_between
from elmcvx.samplers.proposals.product import ProductOfMarginals
from elmcvx.samplers.proposals.sums import gibbs_sum, shuffled
from elmcvx.samplers.sequences.resampling import resample

SWEEPS = 5
BURN_IN = 1
LEAST_RESIDUAL = 0.005


@dataclass(frozen=True, eq=False)
class ConditionedSum:
    """f · 1{S ≥ γ, every term < cap}: the target, or with a finite cap the residual."""

    event: SumExceeds
    mixture: TunedMixture
    cap: float = math.inf

    @classmethod
    def of(cls, event: SumExceeds, rng: np.random.Generator) -> "ConditionedSum":
        return cls(event, TunedMixture.of(event, 1_024, rng))

    def log_weight(self, points: Array) -> Array:
        inside = row_sums(points) >= self.event.level
        return indicator(
            inside if self.cap == math.inf else inside & (points.max(axis=1) < self.cap)
        )

    @np.errstate(under="ignore", divide="ignore", invalid="ignore")
    def _candidates(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return whole points in the event, with their log importance weights."""
        largest, inputs = self.mixture.components.largest, self.event.inputs
        y, log_drawn = self.mixture.draw(n, rng)
        observed, absent = largest.observe(y), largest.absent(y)
        ceilings = inputs.hazard(np.full(inputs.d, self.cap))
        low = largest.least_hazards(observed, self.event.level)
        high = ceilings[largest.lasts[absent]]
        room = np.log(-np.expm1(low - high))
        log_weights = largest.log_weights(observed, self.event.level) + room - log_drawn
        possible = (low < high) & ~np.any(y >= ceilings, axis=1)
        y[np.arange(n), largest.lasts[absent]] = hazards_between(low, high, rng)
        if not possible.any():
            raise SamplingError(
                f"None of {n:,} draws reached {self.event}, which is too close to impossible for "
                "floating point. Restate it in the distance of each term from its upper limit."
            )
        return y[possible], log_weights[possible]

    def sample(self, n: int, rng: np.random.Generator) -> Draws:
        inputs, chains = self.event.inputs, -(-n // SWEEPS)
        y, log_weights = self._candidates(max(2 * chains, 2_048), rng)
        ancestors = resample(log_weights, chains, rng)
        # The largest term is last in every candidate, which a scan in order would turn into bias.
        starts = shuffled(inputs.quantile(y[ancestors]), inputs.groups, rng)
        draws = gibbs_sum(
            inputs.marginals, self.event.level, starts, SWEEPS, rng, self.cap, BURN_IN
        )
        kept = np.sort(rng.permutation(len(draws))[:n]) if len(draws) > n else slice(None)
        return Draws(draws.points[kept], ancestors[draws.chains][kept])

    def product(self, pilot: int, rng: np.random.Generator) -> ProductOfMarginals:
        """Fit f_2 on draws of its own, since the theory needs it fixed before the pooled ones."""
        groups, gamma = self.event.inputs.groups, self.event.level
        return ProductOfMarginals(groups, gamma, self.sample(pilot, rng).points)

    def residual(self, rng: np.random.Generator) -> "ConditionedSum":
        """Return f_3, capped at γ, or just above if too few target draws would fall in it.

        With very heavy tails the residual can be a millionth of the target. No other density's draw
        would reach it, and its constant would be undetermined.
        """
        y, log_weights = self._candidates(4_096, rng)
        most = self.event.inputs.quantile(y[resample(log_weights, 4_096, rng)]).max(axis=1)
        return replace(self, cap=max(self.event.level, float(np.quantile(most, LEAST_RESIDUAL))))
