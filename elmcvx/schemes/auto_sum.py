"""The automatic scheme for an independent sum.

A pilot tunes the shares of the components in ``tilted``. They are then grouped into a few densities
with constant 1, and drawn from with randomised Sobol points. The target is an unsampled density.
"""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array, most_points
from elmcvx.events.event import SumExceeds
from elmcvx.samplers import sobol
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.inverse import open_uniforms
from elmcvx.schemes.largest import Largest
from elmcvx.schemes.scheme import Density, Origin, Scheme, Shared
from elmcvx.schemes.tilted import BOOSTED, DAMPED, NOMINAL, Components
from elmcvx.schemes.tuning import tuned_shares
from elmcvx.weights import log_sum

PILOT, LEAST, USUAL = 3_072, 4_096, 65_536
MOST_BANDS = 3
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


@dataclass(frozen=True, eq=False)
class _Target:
    """The target's weight and its ``Tail``, which share one observation of each block of points."""

    largest: Largest
    shared: Shared

    def observe(self, points: Array) -> Array:
        return self.shared(points)

    def log_weights(self, observed: Array, gammas: Array | float) -> Array:
        return self.largest.log_weights(observed, gammas)

    def log_weight(self, points: Array) -> Array:
        return self.log_weights(self.observe(points), self.largest.event.gamma)


def batch_for(event: SumExceeds) -> int:
    """Return how many draws to hold at once."""
    return min(max(min(1 << 18, (1 << 23) // event.d), 1 << 12), most_points(event.d))


def automatic_sum_scheme(
    event: SumExceeds, budget: int, rel_error: float | None, rng: np.random.Generator
) -> Scheme:
    """Return the tuned scheme. A loose ``rel_error`` lowers the size that it starts with."""
    n = USUAL if rel_error is None else int(np.clip(0.1 / max(rel_error, 1e-9) ** 2, LEAST, USUAL))
    pilot = min(PILOT, budget // 8, most_points(event.d)) if budget >= 2_048 else 0
    mixture = TunedMixture.of(event, pilot, rng)
    largest, blends = mixture.components.largest, mixture.blends(MOST_BANDS if pilot else 1)
    if mixture.is_flat:
        # A tilt would differ from the nominal density only in rare draws: a treacherous control.
        blends = {name: (blends[name][0], share) for name, share in zip(UNTILTED, (3, 4, 1))}
    densities = [
        Density(name, blend.log_weight, blend.sample, 0.0, max(float(share), 0.03))
        for name, (blend, share) in blends.items()
    ]
    tail = _Target(largest, Shared(largest.observe))
    origin = Origin(event, "auto", pilot, tail, batch_for(event), normalised=True)
    target = Density("target", tail.log_weight)
    return Scheme([*densities, target], n=n, control_variates=True, _origin=origin)
