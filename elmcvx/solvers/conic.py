"""The CVXPY problem, handed to Clarabel's interior-point method on exponential cones."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError, InputError, SolverError, quietly
from elmcvx.formulation.problem import Columns, distinct_columns, log_sum_exp_objective
from elmcvx.solvers.descent import Task
from elmcvx.solvers.kkt import certify

MOST_CONES = 400_000
GOOD, TOLERABLE = 1e-6, 1e-4
"""Distances from the optimum: stop retrying at the first, and refuse beyond the second."""

_TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12, "max_iter": 150}
# Each attempt: the power of the column count that scales the objective, the depth to which tiny
# weights are raised (the check afterwards uses the true ones), and Clarabel's settings.
_ATTEMPTS: tuple[tuple[float, float, dict[str, Any]], ...] = (
    (1.0, 700.0, {"max_step_fraction": 0.9}),
    (0.5, 60.0, {"max_step_fraction": 0.8}),
    (1.0, 45.0, {"max_step_fraction": 0.7, "equilibrate_enable": False}),
    (0.0, 45.0, {"max_step_fraction": 0.95}),
)


@dataclass(frozen=True)
class ConicAnswer:
    """``task`` has curved constraints replaced by a half-space; ``curved`` is as on ``Optimum``."""

    x: Array
    iterations: int
    task: Task
    curved: dict[int, tuple[Array, Array, Array]]


def solve_conic(task: Task) -> ConicAnswer:
    """Solve with Clarabel; if it stalls, recentre on its best point, rescale and try again."""
    centre = task.start()
    columns = distinct_columns(task.matrix, MOST_CONES)
    if columns is None:
        raise InputError(
            f"The conic solver's limit is {MOST_CONES:,} positive weights in distinct columns, and "
            "this matrix has more. Use solver='newton' with affine constraints, or fewer draws."
        )
    best, least = None, np.inf
    for power, depth, settings in _ATTEMPTS:
        scale = len(columns.shares) ** power
        answer = _attempt(task, columns, centre, scale, depth, _TIGHT | settings)
        if answer is None:
            continue
        here = task.derivatives(answer.x[:-1])
        distance = certify(answer.task, answer.x, here).distance
        if distance < least:
            best, least, centre = answer, distance, answer.x
        if least <= GOOD:
            break
    if best is None or least > TOLERABLE:
        raise SolverError(
            f"Clarabel stalled on {len(_ATTEMPTS)} scalings of the problem, at best {least:.1g} "
            "from the optimum in z. Use solver='newton' with affine constraints, and check that "
            "the densities overlap and that the constraints can hold."
        )
    return best


def _attempt(
    task: Task,
    columns: Columns,
    centre: Array,
    scale: float,
    depth: float,
    settings: dict[str, Any],
) -> ConicAnswer | None:
    matrix, program = task.matrix, task.program
    core, origin, move = program.straight_core, np.zeros(len(centre) - 1), cp.Variable(len(centre))
    shifted = columns.log_weights + centre[:-1, None]
    centred = replace(columns, log_weights=shifted - shifted.max(axis=0), offset=0.0)
    shares = matrix.counts[matrix.sampled] / matrix.n
    objective = log_sum_exp_objective(centred, shares, move[:-1], origin, depth)
    slack, equal = core.slack(centre), core.equal
    constraints = [core.rows[equal] @ move == slack[equal]] if equal.any() else []
    constraints += [core.rows[~equal] @ move <= slack[~equal]] if not equal.all() else []
    constraints += [curve.stated_on(centre + move) for curve in program.core_curves]
    curved = program.curved
    # The multiplier of this link is the force that all the curved constraints exert together.
    if curved:
        link = program.variable[program.kept] == centre + move
        constraints += [link, *(copy.constraint for copy in curved.values())]
    problem = cp.Problem(cp.Minimize(scale * objective), constraints)
    with quietly():  # We judge the accuracy ourselves.
        try:
            problem.solve(solver=cp.CLARABEL, accept_unknown=True, **settings)
        except cp.SolverError:
            return None
        if curved and problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            raise ConstraintError(
                f"{program.describe(curved)} cannot hold together with the other constraints "
                f"({program.describe(core.owners)}). Correct or remove one."
            )
        if move.value is None or not all(c.distance() <= TOLERABLE for c in curved.values()):
            return None
        x, reports = centre + move.value, {}
        for k, copy in curved.items():
            factors, slacks = np.exp(np.ravel(copy.log_factors, order="F")), copy.slacks()
            duals = np.ravel(copy.constraint.dual_variables[0].value, order="F") * factors
            reports[k] = slacks / factors, np.resize(duals / scale, len(slacks)), slacks <= 1e-5
    if curved and np.abs(link.dual_value).max() > 1e-8 * scale:
        task = replace(task, program=program.supported_by(-link.dual_value / scale, x))
    task = replace(task, program=task.program.at_core(x))
    return ConicAnswer(x, problem.solver_stats.num_iters, task, reports)
