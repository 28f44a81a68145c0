"""Constraints that touch an unsampled density, applied once its constant is known."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConnectivityError, ConstraintError
from elmcvx.solvers.descent import Task


def with_scale_set(task: Task, y: Array, unseen: Array) -> Array:
    """Return y with the c that an unsampled density's known constant implies."""
    program, rows = task.program, task.program.linear.rows
    for row in np.flatnonzero(unseen):
        if rows[:, row].any():
            raise ConnectivityError(
                f"Density {task.matrix.names[row]!r} is zero at every draw, so the sample cannot "
                f"use {program.describe(program.linear.owners[rows[:, row] != 0])}. Draw from it, "
                "or from a density that overlaps it."
            )
    if program.scale_row is None:
        return y
    slack = program.linear.slack(y)[program.scale_row]
    return np.append(y[:-1], y[-1] + slack / rows[program.scale_row, -1])


def feasible(task: Task, y: Array, covariance: Array | None = None) -> Array:
    """Return the nearest y that meets every constraint, or say why there is none.

    Given a ``covariance`` of y, as with control variates, distance is measured by it. Otherwise
    only the unsampled densities may move, and only to reach an inequality.
    """
    program, stated = task.program, task.program.stated
    if stated.violation(y) <= stated.tolerance(y):
        return y
    if stated.nearest(y) is None:
        raise program.contradiction(stated, y)
    slack = program.linear.slack(y)
    broken = np.where(program.linear.equal, np.abs(slack), -slack) > stated.tolerance(y)
    moved = None
    if covariance is not None:
        sizes, ways = np.linalg.eigh(covariance)
        moved = stated.nearest(y, ways * np.sqrt(np.maximum(sizes / (sizes[-1] or 1.0), 0.0)))
        moved = stated.nearest(y) if moved is None else moved
    elif not broken[program.surplus].any():
        moved = stated.nearest(y, np.eye(len(y))[:, task.matrix.unsampled])
    if moved is None:
        raise ConstraintError(
            f"{program.describe(program.linear.owners[broken & program.deferred])} cannot be "
            "honoured: an unsampled density has no z, so it can set the scale or be held to a "
            "bound, but cannot pull on the others. Draw from it, or pass control_variates=True."
        )
    return moved
