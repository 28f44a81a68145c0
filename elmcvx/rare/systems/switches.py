"""Which input switches each pass/fail part, and at what value."""

from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import Unsuited
from elmcvx.rare.events.scoring import Scorer
from elmcvx.samplers.proposals.boxes import Conditions

FARTHEST_SWITCH, SWITCH_HALVINGS = 20.0, 22
"""Each input is tried this far out, at a chance of 1e-89. Bisection then finds a switch to 5e-6."""

PRECISION = FARTHEST_SWITCH / 2**SWITCH_HALVINGS


@dataclass(frozen=True, eq=False)
class Switches:
    """A part fails if any of its conditions holds. ``owners`` has the part of each condition.

    A part that no input switches keeps the state that it has at the centre: it ``has_failed``, or
    never fails.
    """

    conditions: Conditions
    owners: Array
    has_failed: Array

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
        starts = np.zeros(len(owners))
        near, far = _bisected(scorer, ways[moves], starts, owners, at_centre[owners], batches)
        # A part that fails at the centre does so on the near side of its switch. Either way, the
        # condition takes in the whole bracket, so that it holds wherever the part fails.
        is_turned = at_centre[owners]
        sides = np.where(moves < d, 1.0, -1.0) * np.where(is_turned, -1.0, 1.0)
        depths, ends = np.where(is_turned, -far, near), np.full(len(owners), np.inf)
        # One that is sound at both ends of an input has a single window, about the centre.
        is_pair = (owners[:, None] == owners) & (moves[:, None] - d == moves) & is_turned
        lower, upper = np.nonzero(is_pair)
        ends[lower], kept = far[upper], np.delete(np.arange(len(owners)), upper)
        conditions = Conditions(d, moves[kept] % d, sides[kept], depths[kept], ends[kept])
        is_switched = np.isin(np.arange(len(at_centre)), owners)
        return cls(conditions, owners=owners[kept], has_failed=at_centre & ~is_switched)

    def with_window(self, scorer: Scorer, point: Array, part: int) -> "Switches":
        """Add the window in which a part fails at this point, where no condition holds."""
        own, axes = self.conditions, np.arange(len(point))
        while len(axes) > 1:  # Keep the half of the inputs that is enough to fail it.
            first, second = np.array_split(axes, 2)
            alone = np.where(np.isin(np.arange(own.d), first), point, 0.0)
            axes = first if failing(scorer, alone[None])[0, part] else second
        if not failing(scorer, point * np.eye(own.d)[axes])[0, part]:
            raise Unsuited("a part needs several inputs to fail")
        signs = np.array([-1.0, 1.0])
        ways, starts = np.outer(signs, np.eye(own.d)[axes]), signs * point[axes]
        reach = _bisected(scorer, ways, starts, np.full(2, part), True, np.arange(2))[1]
        side = np.copysign(1.0, point[axes])
        depth, end = np.sort(side * signs * reach)
        conditions = Conditions(
            own.d,
            axes=np.append(own.axes, axes),
            sides=np.append(own.sides, side),
            depths=np.append(own.depths, depth),
            ends=np.append(own.ends, end),
        )
        return replace(self, conditions=conditions, owners=np.append(self.owners, part))

    @property
    def parts(self) -> int:
        return len(self.has_failed)

    def margins(self, points: Array) -> Array:
        """Return each part's largest margin over its conditions, shape (n, parts)."""
        found = np.outer(np.where(self.has_failed, 2, -2), np.full(len(points), FARTHEST_SWITCH))
        np.maximum.at(found, self.owners, self.conditions.margins(points).T)
        return found.T

    def are_wrong(self, points: Array, fails: Array) -> Array:
        """Return where a part's state is not the predicted one. Within a bracket, either may be."""
        margins = self.margins(points)
        return np.where(fails, margins < 0, margins > 2 * PRECISION)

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


def _bisected(
    scorer: Scorer, ways: Array, near: Array, parts: Array, states: Array | bool, batches: Array
) -> tuple[Array, Array]:
    """Bracket the distance along each way at which a part leaves the state that it has ``near``."""
    far = np.full(len(near), FARTHEST_SWITCH)
    for _ in range(SWITCH_HALVINGS):
        middle, points = (near + far) / 2, np.zeros((batches.max() + 1, ways.shape[1]))
        np.add.at(points, batches, middle[:, None] * ways)
        has_changed = failing(scorer, points)[batches, parts] != states
        near, far = np.where(has_changed, near, middle), np.where(has_changed, middle, far)
    return near, far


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
