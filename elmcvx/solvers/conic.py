"""The CVXPY problem, handed to Clarabel's interior-point method on exponential cones."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import InputError, SolverError, quietly
from elmcvx.formulation.compiled import Compiled
from elmcvx.formulation.convex import cannot_hold
from elmcvx.formulation.problem import Columns, distinct_columns, log_sum_exp_objective
from elmcvx.solvers.kkt import certify
from elmcvx.solvers.optimum import TOLERABLE, Optimum
from elmcvx.solvers.task import Task
from elmcvx.tolerances import CONIC

MOST_CONES = 400_000

IDLE = 1e-8
"""An interior-point method leaves a slack constraint a small multiplier. Below this it has none."""

_CONIC_TOLERANCES = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12, "max_iter": 150}
# Each attempt: the power of the column count that scales the objective, the depth to which tiny
# weights are raised (the check afterwards uses the true ones), and Clarabel's settings.
_ATTEMPTS: tuple[tuple[float, float, dict[str, Any]], ...] = (
    (1.0, 700.0, {"max_step_fraction": 0.9}),
    (0.5, 60.0, {"max_step_fraction": 0.8}),
    (1.0, 45.0, {"max_step_fraction": 0.7, "equilibrate_enable": False}),
    (0.0, 45.0, {"max_step_fraction": 0.95}),
)


def solve_conic(task: Task, compiled: Compiled | None) -> Optimum:
    """Solve with Clarabel; if it stalls, recentre on its best point, rescale and try again."""
    # The start leaves out the cones, so that this solver shares nothing with Newton's use of them.
    centre = replace(task, convex=replace(task.convex, cones=None)).start()
    columns = distinct_columns(task.matrix, MOST_CONES)
    if columns is None:
        raise InputError(
            f"The conic solver's limit is {MOST_CONES:,} positive weights in distinct columns, and "
            "this matrix has more. Use solver='newton', which takes the same constraints."
        )
    best, least = None, np.inf
    for power, depth, settings in _ATTEMPTS:
        scale = len(columns.shares) ** power
        answer = _attempt(
            task, compiled, columns, centre, scale, depth, _CONIC_TOLERANCES | settings
        )
        if answer is None:
            continue
        distance = certify(task, answer, task.derivatives(task.z(answer.x))).distance
        if distance < least:
            best, least, centre = answer, distance, answer.x
        if least <= CONIC:
            break
    if best is None or least > TOLERABLE:
        raise SolverError(
            f"Clarabel stalled on {len(_ATTEMPTS)} scalings of the problem, at best {least:.1g} "
            "from the optimum in z. Use solver='newton', and check that the densities overlap and "
            "that the constraints can hold."
        )
    nearest = best.planes.nearest(best.x)
    x = best.x if nearest is None else nearest
    return replace(best, x=x, planes=task.convex.touching(x, best.force))


def _attempt(
    task: Task,
    compiled: Compiled | None,
    columns: Columns,
    centre: Array,
    scale: float,
    depth: float,
    settings: dict[str, Any],
) -> Optimum | None:
    """Solve for the move from ``centre``, so that Clarabel meets only small numbers."""
    matrix = task.matrix
    convex = task.convex
    move = cp.Variable(task.size)
    shifted = columns.log_weights + task.z(centre)[:, None]
    centred = replace(columns, log_weights=shifted - shifted.max(axis=0), offset=0.0)
    shares = matrix.counts[matrix.sampled] / matrix.n
    objective = log_sum_exp_objective(centred, shares, -move[: task.s], np.zeros(task.s), depth)
    linear = convex.polyhedron
    slack, equal = linear.slack(centre), linear.equal
    constraints = [linear.rows[equal] @ move == slack[equal]] if equal.any() else []
    constraints += [linear.rows[~equal] @ move <= slack[~equal]] if not equal.all() else []
    constraints += [curve.stated_on(centre + move) for curve in convex.curves]
    if compiled:
        # The multiplier of this link is the force that all the curved constraints exert together.
        places = [compiled.cones.keys.index(key) for key in convex.coordinates.keys]
        link = compiled.unknowns[places] / convex.coordinates.units == centre + move
        constraints += [link, *compiled.constraints]
    problem = cp.Problem(cp.Minimize(scale * objective), constraints)
    with quietly():  # We judge the accuracy ourselves.
        try:
            problem.solve(solver=cp.CLARABEL, accept_unknown=True, **settings)
        except cp.SolverError:
            return None
        if compiled and problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            raise cannot_hold(convex.knowledge)
        if move.value is None or (compiled and not compiled.distance() <= TOLERABLE):
            return None
        outcomes = compiled.outcomes(scale) if compiled else {}
    x = centre + move.value
    is_pressed = compiled and np.abs(link.dual_value).max() > IDLE * scale
    force = -link.dual_value / scale if is_pressed else None
    return Optimum(
        x=x,
        solver="conic",
        iterations=problem.solver_stats.num_iters,
        planes=convex.touching(x, force),
        accuracy=TOLERABLE,
        force=force,
        outcomes=outcomes,
    )
