"""Which input switches each pass/fail part, and at what value."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import Unsuited
from elmcvx.rare.events.scoring import Scorer
from elmcvx.samplers.boxes import Conditions

FARTHEST_SWITCH, SWITCH_HALVINGS = 20.0, 22
"""Each input is tried this far out, at a chance of 1e-89. Bisection then finds a switch to 5e-6."""

PRECISION = FARTHEST_SWITCH / 2**SWITCH_HALVINGS


@dataclass(frozen=True, eq=False)
class Switches:
    """A part fails if any of its conditions holds. ``owners`` has the part of each condition."""

    conditions: Conditions
    owners: Array
    parts: int

    @classmethod
    def found(cls, scorer: Scorer, at_centre: Array, room: int) -> "Switches":
        """Move one input at a time to each of its ends, and bisect wherever a part then changes."""
        d = scorer.event.inputs.size
        ways = np.vstack([np.eye(d), -np.eye(d)])
        moves, owners = np.nonzero(failing(scorer, FARTHEST_SWITCH * ways) != at_centre)
        if not len(owners):
            raise Unsuited("no single input switches a part")
        batches = _independent_batches(moves % d, owners)
        if 2 * d + SWITCH_HALVINGS * (batches.max() + 1) > room:
            raise Unsuited("the parts depend on too many inputs")
        near, far = np.zeros(len(owners)), np.full(len(owners), FARTHEST_SWITCH)
        for _ in range(SWITCH_HALVINGS):
            middle, points = (near + far) / 2, np.zeros((batches.max() + 1, d))
            np.add.at(points, batches, middle[:, None] * ways[moves])
            has_changed = failing(scorer, points)[batches, owners] != at_centre[owners]
            near, far = np.where(has_changed, near, middle), np.where(has_changed, middle, far)
        # A part that fails at the centre does so on the near side of its switch. Either way, the
        # condition takes in the whole bracket, so that it holds wherever the part fails.
        is_turned = at_centre[owners]
        sides = np.where(moves < d, 1.0, -1.0) * np.where(is_turned, -1.0, 1.0)
        conditions = Conditions(
            d, axes=moves % d, sides=sides, depths=np.where(is_turned, -far, near)
        )
        return cls(conditions, owners=owners, parts=len(at_centre))

    def margins(self, points: Array) -> Array:
        """Return each part's largest margin over its conditions, shape (n, parts)."""
        found = np.full((self.parts, len(points)), -2 * FARTHEST_SWITCH)
        np.maximum.at(found, self.owners, self.conditions.margins(points).T)
        return found.T

    def tangent(self, u: Array) -> tuple[Array, Array]:
        """Return each part's margin at a point, less the bracket's width, and its gradient."""
        own, margins = self.conditions, self.margins(u[None])[0]
        best = np.flatnonzero(own.margins(u[None])[0] == margins[self.owners])
        slopes = np.zeros((self.parts, own.d))
        slopes[self.owners[best], own.axes[best]] = own.sides[best]
        return margins - 2 * PRECISION, slopes


def failing(scorer: Scorer, points: Array) -> Array:
    """Return which parts fail at each point."""
    signed = scorer.parts(points)
    if np.isnan(signed).any() or not scorer.event.parts:
        raise Unsuited("a call failed")
    return signed >= scorer.event.levels


def _independent_batches(axes: Array, owners: Array) -> Array:
    """Number the switches, so that those with one number can be sought in the same call.

    Two cannot if the input of one has any effect on the part of the other.
    """
    affects = np.zeros((axes.max() + 1, owners.max() + 1), bool)
    affects[axes, owners] = True
    batches = np.zeros(len(axes), int)
    for c in range(len(axes)):
        clashes = affects[axes[c], owners[:c]] | affects[axes[:c], owners[c]]
        batches[c] = np.setdiff1d(np.arange(c + 1), batches[:c][clashes])[0]
    return batches
