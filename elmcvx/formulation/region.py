"""The set of y that the constraints allow: its nearest point, and how far it reaches."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.cones import BOX, Cones, least_move
from elmcvx.formulation.polyhedron import Polyhedron
from elmcvx.formulation.program import Program

MOST_TANGENTS = 100


@dataclass(frozen=True, eq=False)
class Region:
    """The tangents of ``program`` must be those at the y that a method is given."""

    program: Program

    @cached_property
    def _straight(self) -> Polyhedron:
        """The stated rows that are no tangent, and what each sum implies for each of its terms."""
        program, linear = self.program, self.program.linear
        keep = (linear.owners >= 0) & (program.errors == 0)
        exact = [curve for curve in program.curves if keep[curve.row]]
        keep[[curve.row for curve in exact]] = False
        rows = linear.only(keep)
        for curve in exact:
            for side in (curve.lower, ~curve.lower)[: 1 + linear.equal[curve.row]]:
                if np.count_nonzero(~side) == 1:
                    slopes, offsets = (p[side] - p[~side] for p in (curve.slopes, curve.offsets))
                    rows = rows.cut(slopes, -offsets, False)
        return rows

    @cached_property
    def cones(self) -> tuple[Cones, ...]:
        """The curved constraints that are convex."""
        program, y = self.program, cp.Variable(self.program.linear.rows.shape[1])
        sums = [
            c.stated_on(y)
            for c in program.curves
            if c.is_convex and not program.linear.equal[c.row]
        ]
        return (*([program.cones] if program.cones else []), *([Cones.of(sums, y)] if sums else []))

    def extent(self, y: Array, functional: Array) -> tuple[float, float]:
        """Return how far ``functional @ y`` can fall and rise."""
        low, high = self.program.stated.around(y).extent(functional)
        if low == high or not (self.program.curves or self.program.cones):
            return low, high
        ends, length = self._straight.around(y).extent(functional), np.linalg.norm(functional)
        low, high = max(low, ends[0]), min(high, ends[1])
        for sign in (1, -1) if self.cones else ():
            aim = sign * functional / length
            move = least_move(self.cones, self._straight, y, np.eye(len(y)), aim)
            if move is not None and aim @ move > -BOX / 2:
                end = length * min(float(aim @ move), 0.0)
                low, high = (max(low, end), high) if sign == 1 else (low, min(high, -end))
        return low, high

    def nearest(self, y: Array, stretch: Array) -> Array | None:
        """Return y + stretch @ u in the region with the least ‖u‖, or None if none is found."""
        program, point = self.program, y
        for attempt in range(MOST_TANGENTS):
            # If the tangents do not settle on the nearest point, any near one will do.
            moved = program.stated.nearest(y if attempt < 30 else point, stretch)
            if moved is None or not program.curves:
                return moved
            step, point = moved - point, moved
            program = program.at(point)
            if np.abs(step).max() <= program.stated.tolerance(point):
                return point
        return None

    def within_cones(self, y: Array, stretch: Array) -> Array:
        """Return the same for the raw CVXPY constraints, from a y that meets all the others."""
        if self.program.cones is None:
            return y
        move = least_move((self.program.cones,), self.program.stated, y, stretch, None)
        if move is None or np.abs(stretch @ move).max() < 1e-6:
            return y
        moved = Region(self.program.at(y + stretch @ move)).nearest(y + stretch @ move, stretch)
        return y if moved is None else moved
