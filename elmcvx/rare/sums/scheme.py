"""The automatic scheme for an independent sum.

A pilot tunes the shares of the components in ``tilting``. They are then grouped into a few
densities with constant 1, and drawn from with randomised Sobol points. The target is unsampled.
"""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array, most_points
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.sums import independent_sum, is_independent_sum
from elmcvx.rare.schemes.family import Normalised
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared
from elmcvx.rare.tilting.largest import Largest
from elmcvx.rare.tilting.mixture import UNTILTED, TunedMixture, batch_for

SUM_PILOT, LEAST_SUM_DRAWS, SUM_DRAWS = 3_072, 4_096, 65_536
MOST_BANDS = 3
DEFENSIVE_SHARE = 0.03
"""The least share of any density."""


@dataclass(frozen=True, eq=False, kw_only=True)
class IndependentSum(Normalised):
    """The target's weight and its tail curve share one observation, ``seen``, of each block."""

    largest: Largest
    seen: Shared
    method, label = "auto", "independent sum"
    most_inputs = 100_000
    needs = "a sum of independent terms"

    @classmethod
    def applies(cls, request: Request) -> bool:
        return is_independent_sum(request.event)

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        event = independent_sum(request.event, "This scheme", discrete=True)
        budget = request.budget
        pilot = min(SUM_PILOT, budget // 8, most_points(event.d)) if budget >= 2_048 else 0
        mixture = TunedMixture.of(event, pilot, request.rng)
        largest = mixture.components.largest
        blends = mixture.blends(MOST_BANDS if pilot else 1)
        shares = {name: max(float(b.shares.sum()), DEFENSIVE_SHARE) for name, b in blends.items()}
        if mixture.is_flat:
            # A tilt would differ from the nominal density only in rare draws: a poor control.
            shares = dict(zip(UNTILTED, (3.0, 4.0, 1.0)))
        densities = [
            Density(name, blends[name].log_weight, blends[name].sample, 0.0, share)
            for name, share in shares.items()
        ]
        family = cls(event, pilot, largest=largest, seen=Shared(largest.observe))
        # A loose target lowers the size that the run starts with.
        n = int(
            np.clip(0.1 / max(request.plan.rel_error or 0.0, 1e-9) ** 2, LEAST_SUM_DRAWS, SUM_DRAWS)
        )
        target = Density("target", family.log_target)
        return Scheme([*densities, target], n=n, control_variates=True, family=family)

    @property
    def batch(self) -> int:
        return batch_for(self.largest.event)

    def log_target(self, points: Array) -> Array:
        return self.largest.log_weights(self.seen(points), self.largest.event.level)

    def observe(self, points: Array) -> Array:
        return self.seen(points)

    def at_levels(self, observed: Array, gammas: Array) -> Array:
        return self.largest.log_weights(observed, gammas)

    def excess(self, observed: Array, level: float) -> Array:
        return self.largest.excess_over(observed, level)

    def inputs(self, points: Array, event: Exceeds, rng: np.random.Generator) -> Array:
        return self.largest.restored(points, rng)
