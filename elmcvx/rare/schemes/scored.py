"""What the schemes for a score share: points in standard normal space, each with a score."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.schemes.family import Family
from elmcvx.rare.schemes.scheme import Shared, indicator

MOST_WAYS = 6
"""The most ways of failing that get a density of their own."""
LEAST_WAY_DRAWS = 8
"""The fewest draws that such a density must be due."""

IMAGINED = 1.5
"""Draws that all agree with a prediction show no variance, so the error allows for this many more
disagreements than were seen."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Scored(Family):
    scorer: Scorer
    scores: Shared
    method = "auto"

    def above(self, level: float, points: Array) -> Array:
        return indicator(self.scores(points) >= level)

    def observe(self, points: Array) -> Array:
        """Return each draw's score, which is NaN if it was skipped; and which of its parts fail."""
        scores, event = self.scores(points), self.scorer.event
        if event.system or event.on_failure == "skip":
            return self.scorer.ledger.notes(points[:, : event.inputs.size])
        return scores[None]

    def at_levels(self, observed: Array, gammas: Array) -> Array:
        return indicator(observed[0] >= gammas[:, None])

    def excess(self, observed: Array, level: float) -> Array:
        return observed[0] - level

    def inputs(self, points: Array, event: Exceeds, rng: np.random.Generator) -> Array:
        return event.inputs.from_normal(points[:, : event.inputs.size])


def ways_of(
    names: list[Name], shares: Array, draws: float, rest: str = "the other ways"
) -> dict[Name, Array]:
    """Give the weightiest ways a group each, and put all the others in one."""
    order = np.argsort(-shares, kind="stable")
    count = int(np.sum(shares[order[:MOST_WAYS]] * draws >= LEAST_WAY_DRAWS))
    if count < len(order) and shares[order[count:]].sum() * draws < LEAST_WAY_DRAWS:
        count = max(count - 1, 0)
    groups: dict[Name, Array] = {names[k]: np.array([k]) for k in order[:count]}
    return groups | ({rest: order[count:]} if count < len(order) else {})
