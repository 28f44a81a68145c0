"""Statements as rows on y. A curved one is its tangent: r(y′) ≈ r(y) + A (y′ − y)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array
from elmcvx.display.mathematics import TEXT
from elmcvx.errors import ConstraintError
from elmcvx.formulation.coordinates import Coordinates
from elmcvx.formulation.polyhedron import Polyhedron
from elmcvx.knowledge.forms import LinearForm
from elmcvx.knowledge.statements import Statement
from elmcvx.knowledge.tangents import exp, tangent
from elmcvx.knowledge.writing import written
from elmcvx.tolerances import ROUNDING


class Undefined(ConstraintError):
    """A statement has no value at some y, as the root of a negative variance has none."""


@dataclass(frozen=True, eq=False)
class Tangents(Polyhedron):
    """Rows of unit length. A row's slack times its length is in its statement's own units."""

    lengths: Array

    def grown(self, longer: Polyhedron, lengths: Array) -> "Tangents":
        """Return a polyhedron that was cut from this one, given the new rows' lengths."""
        every = np.append(self.lengths, lengths)
        return Tangents(longer.rows, longer.bounds, longer.equal, longer.owners, lengths=every)


@dataclass(frozen=True, eq=False)
class System:
    statements: tuple[Statement, ...]
    coordinates: Coordinates

    @cached_property
    def _nonlinear_rows(self) -> list[int]:
        return [k for k, statement in enumerate(self.statements) if not statement.is_linear]

    @property
    def is_linear(self) -> bool:
        return not self._nonlinear_rows

    @cached_property
    def linear(self) -> Tangents:
        """The linear statements, with a row of zeros for each other one."""
        residuals = [statement.residual for statement in self.statements]
        forms = [r if isinstance(r, LinearForm) else LinearForm() for r in residuals]
        rows, offsets = self.coordinates.affine(forms)
        lengths = np.hypot.reduce(rows, axis=1)
        lengths[lengths == 0] = 1.0
        return Tangents(
            rows=rows / lengths[:, None],
            bounds=-offsets / lengths,
            equal=np.array([statement.equal for statement in self.statements], bool),
            owners=np.array([statement.owner for statement in self.statements], int),
            lengths=lengths,
        )

    def at(self, y: Array) -> Tangents:
        """Return every statement's tangent at y."""
        if self.is_linear:
            return self.linear
        point, linear = self.coordinates.point(y), self.linear
        rows, bounds, lengths = linear.rows.copy(), linear.bounds.copy(), linear.lengths.copy()
        for k in self._nonlinear_rows:
            found = tangent(residual := self.statements[k].residual, point)
            (row,) = self.coordinates.rows([found.slopes.items()])
            length = float(np.hypot.reduce(row)) or 1.0
            if not math.isfinite(found.height + length):
                sides = residual.operands if residual.operation == "gap" else [residual]  # type: ignore[union-attr]
                raise Undefined(
                    f"{' against '.join(written(side, TEXT) for side in sides)} is not defined at "
                    "the estimate: it takes the log or root of what is not positive, or divides by "
                    "0. Square it, or multiply it out."
                )
            # What the unknowns' own last digits could explain is no residual.
            blur = ROUNDING * sum(abs(slope * point[key]) for key, slope in found.slopes.items())
            rows[k], lengths[k] = row / length, length * exp(found.log_size)
            bounds[k] = rows[k] @ y - (found.height / length if abs(found.height) > blur else 0.0)
        return Tangents(
            rows, bounds, linear.equal, linear.owners, lengths=lengths.clip(1e-308, 1e308)
        )

    def frozen_at(self, y: Array) -> "System":
        """Return the linear system of the tangents at y."""
        planes, coordinates, found = self.at(y), self.coordinates, []
        for statement, row, bound, length in zip(
            self.statements, planes.rows, planes.bounds, planes.lengths
        ):
            slopes = row / coordinates.units
            terms = tuple((coordinates.keys[k], float(slopes[k])) for k in np.flatnonzero(row))
            form = LinearForm(terms, float(-bound - slopes @ coordinates.centres))
            errors = tuple((source, size / length) for source, size in statement.errors)
            found.append(replace(statement, residual=form, errors=errors, sides=None))
        return System(tuple(found), coordinates)

    @cached_property
    def errors(self) -> Array:
        """A root of R, in the statements' own units, with a column for each independent error."""
        columns: dict[tuple[int, int], int] = {}
        entries = [
            (row, columns.setdefault((statement.owner, source), len(columns)), size)
            for row, statement in enumerate(self.statements)
            for source, size in statement.errors
        ]
        root = np.zeros((len(self.statements), len(columns)))
        for row, column, size in entries:
            root[row, column] = size
        return root
