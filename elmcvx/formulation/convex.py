"""The constraints of the convex problem, in the one form that every solver reads.

The solvers work on x = (log ℓ of the sampled densities, θ, c, other variables), a part of y.
"""

from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.formulation.cone_programs import Moves
from elmcvx.formulation.coordinates import Coordinates
from elmcvx.formulation.curves import SumBound
from elmcvx.formulation.polyhedron import OURS, Polyhedron
from elmcvx.formulation.system import System, Tangents
from elmcvx.knowledge.cones import Cones
from elmcvx.knowledge.sorting import Knowledge
from elmcvx.knowledge.statements import Role, Statement
from elmcvx.sample.matrix import WeightMatrix


@dataclass(frozen=True, eq=False)
class Convex:
    """A polyhedron, bounds on sums, and any other cones.

    ``statements`` are the polyhedron's, row by row, and then the sums'.
    """

    knowledge: Knowledge
    coordinates: Coordinates
    statements: tuple[Statement, ...]
    polyhedron: Tangents
    curves: tuple[SumBound, ...]
    cones: Cones | None

    @classmethod
    def of(cls, matrix: WeightMatrix, knowledge: Knowledge) -> "Convex":
        names = tuple(matrix.names[row] for row in matrix.sampled)
        x = Coordinates.of(names, matrix.unknowns, knowledge)
        solved = [statement for statement in knowledge.statements if statement.role is Role.SOLVED]
        linear, sums = [s for s in solved if s.is_linear], [s for s in solved if not s.is_linear]
        linear += [Statement(OURS, 0, gauge, equal=True) for gauge in knowledge.gauges]
        cones = None if knowledge.are_cones_weighed else knowledge.cones
        return cls(
            knowledge=knowledge,
            coordinates=x,
            statements=(*linear, *sums),
            polyhedron=System(tuple(linear), x).linear,
            curves=tuple(SumBound.of(statement, x) for statement in sums),
            cones=cones and cones.on(x.keys, x.units, x.centres),
        )

    def holding(self, statements: list[Statement], x: Array) -> "Convex":
        """Return the problem with these residuals held, to first order, at their values at x."""
        rows = System(tuple(statements), self.coordinates).at(x).rows
        found, count = self.polyhedron.cut(rows, rows @ x, True), len(self.polyhedron.rows)
        held = [replace(statement, owner=OURS) for statement in statements]
        return replace(
            self,
            statements=(*self.statements[:count], *held, *self.statements[count:]),
            polyhedron=self.polyhedron.grown(found, np.ones(len(rows))),
        )

    def moves(self, x: Array) -> Moves:
        """Return the feasible moves from x, as CVXPY constraints."""
        return Moves(self.polyhedron, self.curves, self.cones, x)

    def touching(self, x: Array, force: Array | None) -> Tangents:
        """Return the polyhedron with the planes that touch each sum, and the cones, at x.

        At an optimum it has the same optimum, with the same multipliers. ``force`` is the cones'.
        """
        planes = [(*curve.tangent(x), curve.owner) for curve in self.curves]
        if force is not None:
            planes.append((force, float(force @ x), self.knowledge.curved[0]))
        if not planes:
            return self.polyhedron
        rows, bounds, owners = map(np.array, zip(*planes))
        lengths = np.linalg.norm(rows, axis=1) + 1e-300
        found = self.polyhedron.cut(rows / lengths[:, None], bounds / lengths, False, owners)
        return self.polyhedron.grown(found, lengths)


def contradiction(knowledge: Knowledge, rows: Polyhedron, near: Array) -> ConstraintError:
    """Return the error for ``rows`` that have no common point."""
    return ConstraintError(
        f"These constraints contradict each other: {knowledge.describe(rows.conflict(near))}. "
        "Correct or remove one."
    )


def cannot_hold(knowledge: Knowledge) -> ConstraintError:
    """Return the error for cones that have no point in common with the rest."""
    others = knowledge.describe(
        {s.owner for s in knowledge.statements}.difference(knowledge.curved)
    )
    return ConstraintError(
        f"{knowledge.describe(knowledge.curved)} cannot hold together with the other constraints "
        f"({others}). Correct or remove one."
    )
