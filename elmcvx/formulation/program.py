"""The user's constraints as rows on y = (z, c): the one form that every solver reads.

An unsampled density has no part in D. Its entry of z is filled in after the solve, from the moment
equation, so rows that touch it are *deferred*; the solvers see only the *core* rows, on the
sampled z and c.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.formulation.constraints import Constraint, Homogeneous
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.names import position
from elmcvx.formulation.polyhedron import NEGLIGIBLE, Polyhedron
from elmcvx.formulation.raw import Copier, Copy
from elmcvx.formulation.variables import Variables


@dataclass(frozen=True, eq=False)
class Program:
    """Constraints compiled for one matrix.

    Attributes
    ----------
    given : the user's constraints, in order.
    linear : their rows on y, scaled to unit length, followed by our own gauge rows.
    lengths : the length that each row had, to report slacks and duals in the user's units.
    deferred : which rows wait for the unsampled densities.
    scale_row : the deferred equality that sets the scale, if one does.
    curved : our copies of the CVXPY constraints that are not affine, by their place in ``given``.
    variable : the y that those copies are written on.
    kept : the entries of y that the solvers work on.
    """

    given: tuple[Any, ...]
    linear: Polyhedron
    lengths: Array
    deferred: Array
    scale_row: int | None
    curved: dict[int, Copy]
    variable: Any
    kept: Array

    @cached_property
    def core(self) -> Polyhedron:
        rows = self.linear.only(~self.deferred)
        return replace(rows, rows=rows.rows[:, self.kept])

    @cached_property
    def surplus(self) -> Array:
        """The deferred equalities other than the one that sets the scale."""
        rows = np.flatnonzero(self.deferred & self.linear.equal)
        return rows[rows != self.scale_row]

    @cached_property
    def stated(self) -> Polyhedron:
        """The user's rows, without our gauge."""
        return self.linear.only(self.linear.owners >= 0)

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
        )

    def widened(self, extra: int) -> "Program":
        """Return the program for a matrix with ``extra`` more unsampled densities."""
        rows = np.insert(self.linear.rows, [-1] * extra, 0.0, axis=1)
        kept = np.append(self.kept[:-1], self.kept[-1] + extra)
        return replace(self, linear=replace(self.linear, rows=rows), kept=kept)


def as_list(knowledge: Any) -> tuple[Any, ...]:
    """Return the constraints in ``knowledge``: none, one, or a list that may hold lists."""
    if isinstance(knowledge, Constraint | cp.Constraint):
        return (knowledge,)
    if knowledge is None:
        return ()
    if isinstance(knowledge, Iterable) and not isinstance(knowledge, str | dict | cp.Expression):
        return tuple(constraint for item in knowledge for constraint in as_list(item))
    raise ConstraintError(
        f"{knowledge!r} is not a constraint. Pass a list such as [ell('a') == 1, "
        "ell('a') <= ell('b')], which may also hold CVXPY constraints on model.z or model.log_ell."
    )


def compile_program(knowledge: Any, matrix: WeightMatrix, variables: Variables) -> Program:
    """Turn constraints into rows, and pin the shift and the scale if nothing else touches them."""
    given, size = as_list(knowledge), len(matrix.names) + 1
    linear, curved, copier = Polyhedron.whole(size), {}, Copier(variables)
    for owner, constraint in enumerate(given):
        if isinstance(constraint, Constraint):
            linear = linear.cut(*_rows(constraint, matrix), owner)
        elif rows := copier.rows(copy := copier.copy(constraint)):
            linear = linear.cut(*rows, owner)
        else:
            curved[owner] = copy
    lengths = np.hypot.reduce(linear.rows, axis=1)
    lengths[lengths == 0] = 1.0
    linear = replace(linear, rows=linear.rows / lengths[:, None], bounds=linear.bounds / lengths)

    def curve_feels(direction: Array) -> bool:
        return any(copier.feels(copy, direction) for copy in curved.values())

    shift, scale = np.ones(size), np.eye(size)[-1]
    on_shift, on_scale = (np.abs(linear.rows @ way) > NEGLIGIBLE for way in (shift, scale))
    deferred = np.abs(linear.rows[:, matrix.unsampled]).sum(axis=1) > NEGLIGIBLE
    for row in matrix.unsampled:
        if curve_feels(np.eye(size)[row]) or np.any(on_shift & (linear.rows[:, row] != 0)):
            raise ConstraintError(
                f"Density {matrix.names[row]!r} is unsampled, so it has no z, and takes only "
                "linear constraints on its log ℓ. Restate the constraint, or draw from the density."
            )
    setters = np.flatnonzero(linear.equal & on_scale)
    scale_row = int(setters[0]) if setters.size and deferred[setters].all() else None
    if scale_row is not None:
        if curve_feels(scale):
            raise ConstraintError(
                "An unsampled density sets the scale, which is then not known until after the "
                "solve. Write the constraints that are not affine on ratios, or draw from it."
            )
        deferred |= on_scale
    own = []
    if not on_shift.any() and not curve_feels(shift):
        own.append(_shares(matrix) / np.linalg.norm(_shares(matrix)))
    if not (on_scale & ~deferred).any() and not curve_feels(scale):
        own.append(scale)
    return Program(
        given,
        linear.cut(np.reshape(own, (len(own), size)), 0.0, True),
        np.append(lengths, np.ones(len(own))),
        np.append(deferred, np.zeros(len(own), bool)),
        scale_row,
        curved,
        copier.y,
        np.append(matrix.sampled, size - 1),
    )


def _shares(matrix: WeightMatrix) -> Array:
    return np.append(matrix.counts / matrix.n, 0.0)


def _rows(constraint: Any, matrix: WeightMatrix) -> tuple[Array, Array | float, bool]:
    if isinstance(constraint, Homogeneous):
        return _shares(matrix), 0.0, True
    form, weights = constraint.difference, np.zeros(len(matrix.names))
    for name in constraint.names:
        weights[position(matrix.names, name)] = dict(form.terms).get(name, 0.0)
    sign = -1.0 if constraint.sense == ">=" else 1.0
    # weights · (log λ − z + c) + constant, compared with 0.
    row, bound = np.append(-weights, weights.sum()), -form.constant - weights @ matrix.log_shares
    return sign * row, sign * bound, constraint.sense == "=="
