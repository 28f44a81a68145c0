"""The user's constraints as rows on y = (z, means, c): the one form that every solver reads.

A sum is a curve, and its row is a tangent. The solvers see only the *core* rows, which are convex
and touch only the sampled z and c. The rest are *deferred*, and applied around that solve: a row on
an unsampled density or a mean, which have no part in D; a sum that is not convex; a measurement.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.formulation.cones import Cones
from elmcvx.formulation.curves import Curve
from elmcvx.formulation.polyhedron import NEGLIGIBLE, Polyhedron
from elmcvx.formulation.raw import Copy


@dataclass(frozen=True, eq=False)
class Program:
    """Constraints compiled for one matrix.

    Attributes
    ----------
    given : the user's constraints, in order, with their parameters read.
    linear : their rows on y, scaled to unit length, followed by our own gauge rows.
    lengths : the length that each row had, to report slacks and duals in the user's units.
    deferred : which rows wait until after the solve.
    efficient : which rows are always applied as control variates are.
    errors : the standard error of each row that is a measurement, in the user's units; else 0.
    kept : the entries of y that the solvers work on.
    curves : the sums.
    curved : our copies of the CVXPY constraints that are not affine, by their place in ``given``.
    variable, cones : the y that those copies are written on, and the set that they cut out.
    anchor : a y at which the solvers hold the efficient equalities, to linearise D near the answer.
    """

    given: tuple[Any, ...]
    linear: Polyhedron
    lengths: Array
    deferred: Array
    efficient: Array
    errors: Array
    kept: Array
    curves: tuple[Curve, ...]
    curved: dict[int, Copy]
    variable: Any
    cones: Cones | None
    anchor: Array | None = None

    @cached_property
    def holdable(self) -> Array:
        """The efficient equalities that the solvers could hold."""
        outside = np.abs(np.delete(self.linear.rows, self.kept, axis=1)).sum(axis=1)
        return self.efficient & self.linear.equal & (outside <= NEGLIGIBLE)

    @cached_property
    def is_gauge_of_scale(self) -> Array:
        return (self.linear.owners < 0) & (self.linear.rows[:, -1] != 0)

    @cached_property
    def in_core(self) -> Array:
        if self.anchor is None:
            return ~self.deferred
        holds_scale = np.abs(self.linear.rows[self.holdable, -1]).sum() > NEGLIGIBLE
        return (~self.deferred | self.holdable) & ~(self.is_gauge_of_scale & holds_scale)

    @cached_property
    def core(self) -> Polyhedron:
        rows = self.linear
        if self.anchor is not None:
            rows = replace(
                rows, bounds=np.where(self.holdable, rows.rows @ self.anchor, rows.bounds)
            )
        rows = rows.only(self.in_core)
        return replace(rows, rows=rows.rows[:, self.kept])

    @cached_property
    def core_curves(self) -> tuple[Curve, ...]:
        """The convex sums on x, each with its place among the core rows."""
        places = np.cumsum(self.in_core) - 1
        mine = (curve for curve in self.curves if not self.deferred[curve.row])
        return tuple(replace(curve.on(self.kept), row=int(places[curve.row])) for curve in mine)

    @cached_property
    def straight_core(self) -> Polyhedron:
        """The core without the tangents."""
        return self.core.without([curve.row for curve in self.core_curves])

    @cached_property
    def stated(self) -> Polyhedron:
        """The user's rows that hold exactly: not our gauge, and not a measurement."""
        return self.linear.only((self.linear.owners >= 0) & (self.errors == 0))

    def at(self, y: Array) -> "Program":
        """Return the program with the tangents at y."""
        if not self.curves:
            return self
        rows, bounds, lengths = (
            a.copy() for a in (self.linear.rows, self.linear.bounds, self.lengths)
        )
        for curve in self.curves:
            row, bound = curve.tangent(y)
            length = lengths[curve.row] = float(np.linalg.norm(row)) or 1.0
            rows[curve.row], bounds[curve.row] = row / length, bound / length
        return replace(self, linear=replace(self.linear, rows=rows, bounds=bounds), lengths=lengths)

    def at_core(self, x: Array) -> "Program":
        """Return the program with the core's tangents at x, and the others as they were."""
        y = np.zeros(self.linear.rows.shape[1])
        y[self.kept] = x
        core = tuple(curve for curve in self.curves if not self.deferred[curve.row])
        return replace(replace(self, curves=core).at(y), curves=self.curves) if core else self

    def remeasured(self, rng: np.random.Generator) -> "Program":
        """Return the program with each measurement moved by a fresh error."""
        if not self.errors.any():
            return self
        moves = self.errors * rng.standard_normal(len(self.errors))
        curves = (replace(c, offsets=c.offsets - moves[c.row] * c.lower) for c in self.curves)
        linear = replace(self.linear, bounds=self.linear.bounds + moves / self.lengths)
        return replace(self, linear=linear, curves=tuple(curves))

    def contradiction(self, rows: Polyhedron, near: Array) -> ConstraintError:
        """Return the error for ``rows`` that have no common point."""
        return ConstraintError(
            f"These constraints contradict each other: {self.describe(rows.conflict(near))}. "
            "Correct or remove one."
        )

    def describe(self, owners: Iterable[int]) -> str:
        return "; ".join(str(self.given[k]) for k in sorted(set(owners)) if k >= 0)

    def supported_by(self, normal: Array, x: Array) -> "Program":
        """Stand in for the curved constraints with the half-space that touches them at x."""
        row = np.zeros(self.linear.rows.shape[1])
        length = np.linalg.norm(normal)
        row[self.kept] = normal / length
        return replace(
            self,
            linear=self.linear.cut(row, row[self.kept] @ x, False, min(self.curved)),
            lengths=np.append(self.lengths, length),
            deferred=np.append(self.deferred, False),
            efficient=np.append(self.efficient, False),
            errors=np.append(self.errors, 0.0),
        )

    def widened(self, place: int, extra: int) -> "Program":
        """Return the program for a y with ``extra`` more entries, from ``place`` on."""
        places = [place] * extra
        curves = (replace(c, slopes=np.insert(c.slopes, places, 0.0, axis=1)) for c in self.curves)
        return replace(
            self,
            linear=replace(self.linear, rows=np.insert(self.linear.rows, places, 0.0, axis=1)),
            kept=np.append(self.kept[:-1], self.kept[-1] + extra),
            curves=tuple(curves),
            cones=self.cones and self.cones.widened(places),
            anchor=None if self.anchor is None else np.insert(self.anchor, places, 0.0),
        )
