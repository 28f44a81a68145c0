"""A mixture of the components, with shares tuned by a pilot."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array, most_points
from elmcvx.rare.events.sums import SumExceeds
from elmcvx.rare.schemes.scheme import Shared
from elmcvx.rare.schemes.shares import tuned_shares
from elmcvx.rare.tilting.components import BOOSTED, DAMPED, NOMINAL, Components
from elmcvx.samplers import sobol
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.inverse import open_uniforms
from elmcvx.weights import log_sum

UNTILTED = {"nominal": NOMINAL, "boosted": BOOSTED, "damped": DAMPED}
FLAT = 0.06
"""The relative variance of the nominal weights below which no tilt is needed."""


@dataclass(frozen=True, eq=False)
class Blend:
    """Some components, mixed in the normalised ``log_shares``."""

    components: Components
    ratios: Shared
    members: Array
    log_shares: Array

    @property
    def _width(self) -> int:
        return self.components.largest.event.d + 2

    def independent(self, n: int, rng: np.random.Generator) -> Array:
        u = open_uniforms((self._width, n), rng)
        return self.components.draw(self.members, self.log_shares, u)

    def sample(self, n: int, rng: np.random.Generator) -> Draws:
        u, nets = sobol.replicated(self._width, n, rng)
        return Draws(self.components.draw(self.members, self.log_shares, u), nets)

    def log_weight(self, points: Array) -> Array:
        logs = self.ratios(points)
        if len(self.members) == 1:
            return logs[self.members[0]]
        return log_sum(logs[self.members] + self.log_shares[:, None])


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
        bounds = log_sum(components.tilts.log_bounds.T)
        worth = np.exp(bounds - log_sum(bounds))
        first = np.append(
            worth + 0.4 * np.sqrt(worth) / max(np.sqrt(worth).sum(), 1.0), [0.4, 0.4, 0.05]
        )
        untuned = cls(components, first / first.sum())
        if pilot < 256:
            return untuned
        points, log_ratios, log_drawn = untuned._draw(pilot, rng)
        log_target = components.largest.log_weight(points)
        best = tuned_shares(log_ratios, log_target, log_drawn, untuned.shares)
        nominal = log_ratios[NOMINAL]
        once, twice = log_sum(log_target - log_drawn), log_sum(2 * log_target - nominal - log_drawn)
        is_flat = twice + log_sum(nominal - log_drawn) < 2 * once + np.log(1 + FLAT)
        return cls(components, 0.85 * best + 0.15 * untuned.shares, bool(is_flat))

    def blends(self, bands: int) -> dict[str, tuple[Blend, float]]:
        """Return the untilted densities and up to ``bands`` tilted ones, with their shares."""
        tilts, ratios = self.shares[:NOMINAL], Shared(self.components.log_ratios)
        band_of = ((np.cumsum(tilts) - tilts / 2) * bands / max(tilts.sum(), 0.3)).astype(int)
        members = {name: np.array([k]) for name, k in UNTILTED.items()}
        for k, band in enumerate(np.unique(band_of)):
            members[f"tilted {k + 1}"] = np.flatnonzero(band_of == band)
        shares = {name: self.shares[some] for name, some in members.items()}
        return {
            name: (Blend(self.components, ratios, members[name], np.log(s / s.sum())), s.sum())
            for name, s in shares.items()
        }

    def _draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        blends, shares = zip(*self.blends(1).values())
        counts = rng.multinomial(n, np.array(shares) / sum(shares))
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
