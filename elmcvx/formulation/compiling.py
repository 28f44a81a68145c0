"""From the user's constraints to a ``Program``."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.formulation.cones import Cones
from elmcvx.formulation.curves import Curve
from elmcvx.formulation.knowledge.constraints import Constraint, Measured, Relation, SumRelation
from elmcvx.formulation.knowledge.forms import LinearForm, MeanOf
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.names import position
from elmcvx.formulation.polyhedron import NEGLIGIBLE, Polyhedron
from elmcvx.formulation.program import Program
from elmcvx.formulation.raw import Copier, Copy


@dataclass(frozen=True)
class _Row:
    slope: Array
    bound: float
    equal: bool
    efficient: bool = False
    error: float = 0.0
    curve: Curve | None = None


def compile_program(given: tuple[Any, ...], matrix: WeightMatrix, copier: Copier | None) -> Program:
    """Turn constraints into rows, and pin the shift and the scale if nothing else touches them."""
    found: list[tuple[int, _Row]] = []
    curved: dict[int, Copy] = {}
    for owner, constraint in enumerate(given):
        if isinstance(constraint, Constraint):
            found += [(owner, _row(part, matrix)) for part in constraint.parts]
        elif copier and (affine := copier.rows(copy := copier.copy(constraint))):
            found += [(owner, _Row(row, bound, affine[2])) for row, bound in zip(*affine[:2])]
        else:
            curved[owner] = copy
    cones = (
        Cones.of([c.constraint for c in curved.values()], copier.y) if curved and copier else None
    )
    if cones:
        found += [(min(curved), _Row(*pair, True)) for pair in zip(*cones.implied_equalities())]
    rows = [row for _, row in found]
    slopes = np.reshape([row.slope for row in rows], (len(rows), matrix.size + 1))
    lengths = np.hypot.reduce(slopes, axis=1)
    lengths[lengths == 0] = 1.0
    program = Program(
        given,
        Polyhedron(
            slopes / lengths[:, None],
            np.array([row.bound for row in rows]) / lengths,
            np.array([row.equal for row in rows], bool),
            np.array([owner for owner, _ in found], int),
        ),
        lengths,
        np.array([row.efficient for row in rows], bool),
        np.array([row.efficient for row in rows], bool),
        np.array([row.error for row in rows]),
        np.append(matrix.sampled, matrix.size),
        tuple(replace(row.curve, row=k) for k, row in enumerate(rows) if row.curve),
        curved,
        copier and copier.y,
        cones,
    )
    return _with_gauges(program, matrix, copier)


def _with_gauges(program: Program, matrix: WeightMatrix, copier: Copier | None) -> Program:
    """Defer what the solvers cannot see, and add our own rows."""
    linear, size = program.linear, matrix.size + 1

    def curve_feels(direction: Array) -> bool:
        return any(copier and copier.feels(copy, direction) for copy in program.curved.values())

    shift, scale = np.ones(size), np.eye(1, size, size - 1)[0]
    shift[len(matrix.names) : -1] = 0.0
    on_shift, on_scale = (np.abs(linear.rows @ way) > NEGLIGIBLE for way in (shift, scale))
    deferred = program.deferred | (
        np.abs(linear.rows[:, matrix.unsampled]).sum(axis=1) > NEGLIGIBLE
    )
    for row in matrix.unsampled:
        if curve_feels(np.eye(1, size, row)[0]) or np.any(on_shift & (linear.rows[:, row] != 0)):
            raise ConstraintError(
                f"Density {matrix.names[row]!r} is unsampled, so it has no z, and CVXPY can give "
                "it only linear constraints on its log ℓ. Restate it with ell(), or draw from it."
            )
    if (setters := linear.equal & on_scale).any() and deferred[setters].all():
        if curve_feels(scale):
            raise ConstraintError(
                "The scale is set by an unsampled density, a sum or a measurement, and so is not "
                "known until after the solve. Write the CVXPY constraints that are not affine on "
                "ratios, or restate them with ell()."
            )
        deferred |= on_scale
    own = []
    if not on_shift.any() and not curve_feels(shift):
        own.append(_shares(matrix) / np.linalg.norm(_shares(matrix)))
    if not (on_scale & ~deferred).any() and not curve_feels(scale):
        own.append(scale)
    # Among the newer kinds, whatever is deferred is applied through the covariance.
    efficient = program.efficient.copy()
    for curve in program.curves:
        efficient[curve.row] = deferred[curve.row]
    nothing = np.zeros(len(own), bool)
    return replace(
        program,
        linear=linear.cut(np.reshape(own, (len(own), size)), 0.0, True),
        lengths=np.append(program.lengths, np.ones(len(own))),
        deferred=np.append(deferred, nothing),
        efficient=np.append(efficient, nothing),
        errors=np.append(program.errors, nothing),
    )


def _shares(matrix: WeightMatrix) -> Array:
    return np.append(matrix.counts / matrix.n, np.zeros(len(matrix.observed) + 1))


def _affine(form: LinearForm, matrix: WeightMatrix) -> tuple[Array, float]:
    """Return the slope and the offset of a form, as a function of y."""
    slope, offset = np.zeros(matrix.size + 1), form.constant
    for key, size in form.terms:
        if isinstance(key, MeanOf):
            k = [observed.key for observed in matrix.observed].index(key)
            slope[len(matrix.names) + k] = size * matrix.observed[k].unit
            offset += size * matrix.observed[k].centre
        else:  # log ℓ = log λ − z + c
            row = position(matrix.names, key)
            slope[row], slope[-1] = -size, slope[-1] + size
            offset += size * matrix.log_shares[row]
    return slope, offset


def _row(part: Constraint, matrix: WeightMatrix) -> _Row:
    if isinstance(part, Measured):
        return replace(_row(part.relation, matrix), efficient=True, error=part.error)
    if not isinstance(part, Relation | SumRelation):
        return _Row(_shares(matrix), 0.0, True)
    for name in part.names:
        position(matrix.names, name)
    equal, flipped = part.sense == "==", part.sense == ">="
    if isinstance(part, Relation):
        (slope, offset), sign = _affine(part.difference, matrix), -1.0 if flipped else 1.0
        has_mean = any(isinstance(key, MeanOf) for key in part.keys)
        return _Row(sign * slope, -sign * offset, equal, has_mean)
    slopes, offsets = map(np.array, zip(*(_affine(f, matrix) for f in part.left + part.right)))
    curve = Curve(slopes, offsets, (np.arange(len(offsets)) < len(part.left)) != flipped, 0)
    return _Row(curve.typical_slope, 0.0, equal, equal or not curve.is_convex, curve=curve)
