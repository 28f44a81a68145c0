"""The constraints that are applied after the solve."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConnectivityError, ConstraintError
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.polyhedron import NEGLIGIBLE
from elmcvx.formulation.program import Program
from elmcvx.formulation.region import MOST_TANGENTS, Region


def require_seen(program: Program, matrix: WeightMatrix, unseen: Array) -> None:
    rows = program.linear.rows
    for row in np.flatnonzero(unseen):
        if rows[:, row].any():
            raise ConnectivityError(
                f"Density {matrix.names[row]!r} is zero at every draw, so the sample cannot "
                f"use {program.describe(program.linear.owners[rows[:, row] != 0])}. Draw from it, "
                "or from a density that overlaps it."
            )


@dataclass(frozen=True, eq=False)
class Setters:
    """The deferred equalities that fix what the draws cannot: the scale, or an unlinked group.

    ``loose`` holds those directions in its columns.
    """

    rows: Array
    loose: Array

    @classmethod
    def of(cls, program: Program, loose: Array) -> "Setters":
        """Choose enough rows, the most exact first, and the released kinds before the others."""
        candidates = np.flatnonzero(program.deferred & program.linear.equal)
        order = np.lexsort((program.efficient[candidates], program.errors[candidates]))
        chosen, basis = [], np.zeros((0, loose.shape[1]))
        for row in candidates[order]:
            slope = program.linear.rows[row] @ loose
            if (
                length := np.linalg.norm(new := slope - slope @ basis.T @ basis)
            ) > 1e3 * NEGLIGIBLE:
                chosen.append(row)
                basis = np.vstack([basis, new / length])
        return cls(np.array(chosen, int), loose)

    def gains(self, program: Program) -> Array:
        """Return the move of y, in a column, that raises each row by 1 and leaves the others."""
        return self.loose @ np.linalg.pinv(program.linear.rows[self.rows] @ self.loose)

    def met(self, program: Program, y: Array) -> tuple[Program, Array]:
        """Return y moved until the rows hold, and the program with its tangents there."""
        for _ in range(MOST_TANGENTS):
            program = program.at(y)
            slack = program.linear.slack(y)[self.rows]
            if np.abs(slack).max(initial=0.0) <= 1e-4 * program.linear.tolerance(y):
                return program, y
            y = y + self.gains(program) @ slack
            if not program.curves:
                return program, y
            if np.abs(y).max() > 1e12:
                break
        if np.abs(slack).max() <= program.linear.tolerance(y) and np.abs(y).max() < 1e12:
            return program.at(y), y
        raise ConstraintError(
            f"No constants were found for {program.describe(program.linear.owners[self.rows])} "
            "together with the other constraints. Correct or remove one."
        )


def root_of(covariance: Array) -> Array:
    """Return a square root of a covariance, scaled so that its longest axis is 1."""
    sizes, ways = np.linalg.eigh(covariance)
    return ways * np.sqrt(np.where(sizes > 1e-14 * sizes[-1], sizes / (sizes[-1] or 1.0), 0.0))


def is_feasible(program: Program, y: Array) -> bool:
    return program.stated.violation(y) <= program.stated.tolerance(y)


def feasible(program: Program, matrix: WeightMatrix, y: Array, stretch: Array | None) -> Array:
    """Return the nearest y that meets every constraint, or say why there is none.

    Given the ``stretch`` of a covariance, as with control variates, distance is measured by it.
    Otherwise only the unsampled densities may move, and only to reach an inequality.
    """
    stated, region, unit = program.stated, Region(program), np.eye(len(y))
    slack = program.linear.slack(y)
    broken = np.where(program.linear.equal, np.abs(slack), -slack) > stated.tolerance(y)
    broken &= program.deferred & (program.errors == 0)
    moved = None
    if stretch is not None:
        moved = region.nearest(y, stretch)
    elif not (broken & program.linear.equal).any():
        moved = region.nearest(y, unit[:, matrix.unsampled])
    if moved is not None:
        return moved
    if (moved := region.nearest(y, unit)) is None:
        raise program.contradiction(stated, y)
    if stretch is None:
        raise ConstraintError(
            f"{program.describe(program.linear.owners[broken])} cannot be honoured: an unsampled "
            "density has no z, so it can set the scale or be held to a bound, but cannot pull on "
            "the others. Draw from it, or pass control_variates=True."
        )
    return moved
