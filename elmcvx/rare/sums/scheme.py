"""The automatic scheme for an independent sum.

A pilot tunes the shares of the components in ``tilting``. They are then grouped into a few densities
with constant 1, and drawn from with randomised Sobol points. The target is an unsampled density.
"""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array, most_points
from elmcvx.rare.events.event import SumExceeds
from elmcvx.rare.schemes.scheme import Density, Origin, Scheme, Shared
from elmcvx.rare.tilting.largest import Largest
from elmcvx.rare.tilting.mixture import UNTILTED, TunedMixture, batch_for

PILOT, LEAST, USUAL = 3_072, 4_096, 65_536
MOST_BANDS = 3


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
