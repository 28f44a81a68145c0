"""Choosing a solver."""

from dataclasses import replace

from elmcvx.arguments import one_of
from elmcvx.errors import ConstraintError, InputError
from elmcvx.knowledge.statements import Role
from elmcvx.solvers.conic import solve_conic
from elmcvx.solvers.jacobi import solve_jacobi
from elmcvx.solvers.newton import solve_newton
from elmcvx.solvers.optimum import TOLERABLE, Optimum
from elmcvx.solvers.task import Task
from elmcvx.tolerances import DISTINCT

SOLVERS = ("auto", "newton", "conic", "jacobi")


def well_posed(task: Task) -> Task:
    """Return a task that has a minimum, or say which groups of densities leave it without one.

    Equations that are applied later may be all that ties two groups together. They are then held
    where they start, which gives a first point to linearise at.
    """
    convex, places = task.convex, task.convex.coordinates.places
    later = [s for s in convex.knowledge.statements if s.equal and s.role is Role.WEIGHED]
    later = [statement for statement in later if all(key in places for key in statement.keys)]
    if later and not task.graph.is_connected:
        task = replace(task, convex=convex.holding(later, task.start()))
    if not convex.cones:
        task.graph.require_minimum(task.convex.polyhedron)
    return task


def optimise(task: Task, solver: str) -> Optimum:
    """Minimise D with the named solver."""
    convex, n = task.convex, task.matrix.n
    solver = "newton" if one_of(solver, SOLVERS, "solver") == "auto" else solver
    if solver == "conic":
        return solve_conic(task)
    if task.matrix.fitted and solver == "jacobi":
        raise InputError("solver='jacobi' takes no unknowns in the weights. Use solver='auto'.")
    if convex.cones and solver == "jacobi":
        raise ConstraintError(
            f"{convex.knowledge.describe(convex.knowledge.curved)} is not affine, and "
            "solver='jacobi' takes only affine constraints and sums. Use solver='auto'."
        )
    found = (solve_newton if solver == "newton" else solve_jacobi)(task)
    return Optimum(
        convex=convex,
        x=found.x,
        solver=solver,
        iterations=found.steps,
        accuracy=TOLERABLE if convex.cones else DISTINCT,
        contact=found.contact and found.contact.per(n),
    )
