"""A mixture of the components, with shares tuned by a pilot."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array, most_points
from elmcvx.rare.events.sums import SumExceeds
from elmcvx.rare.schemes.blends import Blend, bands, cautious_shares, first_shares
from elmcvx.rare.schemes.scheme import Shared
from elmcvx.rare.tilting.components import BOOSTED, DAMPED, NOMINAL, Components
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.inverse import open_uniforms
from elmcvx.samplers.proposals import sobol
from elmcvx.weights import log_sum

UNTILTED = {"nominal": NOMINAL, "boosted": BOOSTED, "damped": DAMPED}
FIRST_SHARES = (0.4, 0.4, 0.05)
"""Of the untilted components, beside 1 for the tilts together."""
LEAST_PILOT = 256
"""Fewer draws than this would tune the shares to noise."""
UNTILTED_VARIANCE = 0.06
"""The relative variance of the nominal weights below which no tilt is needed."""


@dataclass(frozen=True, eq=False)
class SumBlend(Blend):
    components: Components

    @property
    def _width(self) -> int:
        return self.components.largest.event.d + 2

    def independent(self, n: int, rng: np.random.Generator) -> Array:
        u = open_uniforms((self._width, n), rng)
        return self.components.draw(self.members, self.log_shares, u)

    def sample(self, n: int, rng: np.random.Generator) -> Draws:
        u, nets = sobol.replicated(self._width, n, rng)
        return Draws(self.components.draw(self.members, self.log_shares, u), nets)


@dataclass(frozen=True, eq=False)
class TunedMixture:
    """All components, with a share for each, and whether the nominal weights are nearly flat."""

    components: Components
    shares: Array
    is_flat: bool = False

    @classmethod
    @np.errstate(under="ignore")
    def of(cls, event: SumExceeds, pilot: int, rng: np.random.Generator) -> "TunedMixture":
        components = Components(event)
        untuned = cls(
            components, first_shares(log_sum(components.tilts.log_bounds.T), FIRST_SHARES)
        )
        if pilot < LEAST_PILOT:
            return untuned
        points, log_ratios, log_drawn = untuned._draw(pilot, rng)
        log_target = components.largest.log_weight(points)
        best = cautious_shares(log_ratios, log_target, log_drawn, untuned.shares)
        nominal = log_ratios[NOMINAL]
        once, twice = log_sum(log_target - log_drawn), log_sum(2 * log_target - nominal - log_drawn)
        is_flat = twice + log_sum(nominal - log_drawn) < 2 * once + np.log(1 + UNTILTED_VARIANCE)
        return cls(components, best, bool(is_flat))

    def blends(self, most: int) -> dict[str, SumBlend]:
        """Return the untilted densities, and at most ``most`` tilted ones."""
        ratios = Shared(self.components.log_ratios)
        members = {name: np.array([k]) for name, k in UNTILTED.items()}
        members |= bands(self.shares[:NOMINAL], most)
        return {
            name: SumBlend(ratios, some, self.shares[some], self.components)
            for name, some in members.items()
        }

    def _draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        blends = self.blends(1).values()
        counts = rng.multinomial(n, [blend.shares.sum() for blend in blends] / self.shares.sum())
        points = np.hstack([blend.independent(k, rng).T for blend, k in zip(blends, counts)]).T
        log_ratios = self.components.log_ratios(points)
        return points, log_ratios, log_sum(log_ratios + np.log(self.shares)[:, None])

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return n independent points, and their log-density relative to the nominal one."""
        points, _, log_drawn = self._draw(n, rng)
        return points, log_drawn


def batch_for(event: SumExceeds) -> int:
    """Return how many draws to hold at once."""
    return min(max(min(1 << 18, (1 << 23) // event.d), 1 << 12), most_points(event.d))
