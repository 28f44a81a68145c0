"""Choosing a solver, and what each one hands to the inference."""

from dataclasses import dataclass, field, replace

import cvxpy as cp

from elmcvx.arguments import one_of
from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.solvers.conic import TOLERABLE, solve_conic
from elmcvx.solvers.descent import Task
from elmcvx.solvers.jacobi import solve_jacobi
from elmcvx.solvers.newton import solve_newton

SOLVERS = ("auto", "newton", "conic", "jacobi")


@dataclass(frozen=True, eq=False)
class Optimum:
    """A solver's answer, not yet certified.

    ``task`` holds linear constraints only and no CVXPY object. ``curved`` has the slack and dual
    of each constraint that is not affine, and whether it is active.
    """

    task: Task
    x: Array
    solver: str
    iterations: int
    curved: dict[int, tuple[Array, Array, Array]] = field(default_factory=dict)

    @property
    def accuracy(self) -> float:
        """The distance in z from the true optimum that this solver is allowed."""
        return TOLERABLE if self.solver == "conic" else 1e-7


def optimise(task: Task, solver: str) -> Optimum:
    """Minimise D with the named solver."""
    program = task.program
    if one_of(solver, SOLVERS, "solver") == "auto":
        solver = "conic" if program.curved else "newton"
    if program.curved and solver != "conic":
        raise ConstraintError(
            f"{program.describe(program.curved)} is not affine, and solver={solver!r} takes only "
            "affine constraints. Use solver='conic' or 'auto'."
        )
    if not program.curved:
        task.require_minimum()
    if solver != "conic":
        x, steps = (solve_newton if solver == "newton" else solve_jacobi)(task)
        return Optimum(_detached(task, x), x, solver, steps)
    answer = solve_conic(task)
    nearest = answer.task.program.core.nearest(answer.x)
    x = answer.x if nearest is None else nearest
    return Optimum(_detached(answer.task, x), x, solver, answer.iterations, answer.curved)


def _detached(task: Task, x: Array) -> Task:
    """Replace raw CVXPY constraints by their text, so that later solves cannot change a fit."""
    given = tuple(str(c) if isinstance(c, cp.Constraint) else c for c in task.program.given)
    return replace(
        task, program=replace(task.program.at_core(x), given=given, curved={}, variable=None)
    )
