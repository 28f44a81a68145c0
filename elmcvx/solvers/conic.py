"""The CVXPY problem, handed to Clarabel's interior-point method on exponential cones."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import InputError, SolverError
from elmcvx.formulation.cone_programs import run_clarabel
from elmcvx.formulation.convex import cannot_hold
from elmcvx.formulation.joint import joint_objective
from elmcvx.formulation.problem import DistinctColumns, distinct_columns, log_sum_exp_objective
from elmcvx.solvers.kkt import certify
from elmcvx.solvers.optimum import TOLERABLE, Optimum
from elmcvx.solvers.task import Task
from elmcvx.tolerances import CONIC

MOST_CONES = 400_000

# Each attempt: the power of the column count that scales the objective, the depth to which tiny
# weights are raised (the check afterwards uses the true ones), and Clarabel's settings.
_ATTEMPTS: tuple[tuple[float, float, dict[str, Any]], ...] = (
    (1.0, 700.0, {"max_step_fraction": 0.9}),
    (0.5, 60.0, {"max_step_fraction": 0.8}),
    (1.0, 45.0, {"max_step_fraction": 0.7, "equilibrate_enable": False}),
    (0.0, 45.0, {"max_step_fraction": 0.95}),
)


def solve_conic(task: Task) -> Optimum:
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
        scale = (task.matrix.n if task.matrix.fitted else len(columns.shares)) ** power
        answer = _attempt(task, columns, centre, scale, depth, settings)
        if answer is None:
            continue
        distance = certify(task, answer, task.derivatives(answer.x)).distance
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
    return best if nearest is None else replace(best, x=nearest)


def _attempt(
    task: Task,
    columns: DistinctColumns,
    centre: Array,
    scale: float,
    depth: float,
    settings: dict[str, Any],
) -> Optimum | None:
    """Solve for the move from ``centre``, so that Clarabel meets only small numbers."""
    matrix = task.matrix
    moves = task.convex.moves(centre)
    step = -moves.v[: task.s]
    if matrix.fitted:
        there, beta = matrix.at(centre[task.theta]), moves.v[task.s : task.felt]
        objective = joint_objective(there, task.z(centre) + step, beta)
    else:
        shifted = columns.log_weights + task.z(centre)[:, None]
        centred = replace(columns, log_weights=shifted - shifted.max(axis=0), offset=0.0)
        shares = matrix.counts[matrix.sampled] / matrix.n
        objective = log_sum_exp_objective(centred, shares, step, np.zeros(task.s), depth)
    problem = cp.Problem(cp.Minimize(scale * objective), moves.constraints)
    # Any answer is taken, since the certificate then measures how far it is from the optimum.
    status = run_clarabel(problem, aim=1e-12, least=1e-4, accept_unknown=True, **settings)
    if task.convex.cones and status == cp.INFEASIBLE:
        raise cannot_hold(task.convex.knowledge)
    if moves.v.value is None:
        return None
    return Optimum(
        convex=task.convex,
        x=centre + moves.move,
        solver="conic",
        iterations=problem.solver_stats.num_iters,
        accuracy=TOLERABLE,
        contact=moves.contact and moves.contact.per(scale),
    )
