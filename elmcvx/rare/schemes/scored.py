"""What the schemes of this family share: points in standard normal space, each with a score."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.schemes.family import Family
from elmcvx.rare.schemes.scheme import Shared, indicator


@dataclass(frozen=True, eq=False, kw_only=True)
class Scored(Family):
    scores: Shared
    method = "auto"

    def above(self, level: float, points: Array) -> Array:
        return indicator(self.scores(points) >= level)

    def observe(self, points: Array) -> Array:
        return self.scores(points)[None]

    def at_levels(self, observed: Array, gammas: Array) -> Array:
        return indicator(observed >= gammas[:, None])

    def excess(self, observed: Array, level: float) -> Array:
        return observed[0] - level

    def inputs(self, points: Array, event: Exceeds, rng: np.random.Generator) -> Array:
        return event.inputs.from_normal(points[:, : event.inputs.size])
