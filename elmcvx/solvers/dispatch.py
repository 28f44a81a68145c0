"""Choosing a solver."""

from dataclasses import replace

import numpy as np

from elmcvx.arguments import one_of
from elmcvx.errors import ConstraintError, SolverError
from elmcvx.formulation.compiled import Compiled
from elmcvx.knowledge.statements import Role
from elmcvx.solvers.conic import IDLE, solve_conic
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


def optimise(task: Task, solver: str, compiled: Compiled | None = None) -> Optimum:
    """Minimise D with the named solver. The cones are reported on if they come ``compiled``."""
    convex, n = task.convex, task.matrix.n
    solver = "newton" if one_of(solver, SOLVERS, "solver") == "auto" else solver
    if solver == "conic":
        return solve_conic(task, compiled)
    if convex.cones and solver == "jacobi":
        raise ConstraintError(
            f"{convex.knowledge.describe(convex.knowledge.curved)} is not affine, and "
            "solver='jacobi' takes only affine constraints and sums. Use solver='auto'."
        )
    found = (solve_newton if solver == "newton" else solve_jacobi)(task)
    force, outcomes = None, {}
    if found.contact and np.abs(found.contact.force).max() > IDLE * n:
        force = found.contact.force / n
    if found.contact and compiled:
        compiled.unpack(convex.coordinates.point(found.x), found.contact)
        if not compiled.distance() <= TOLERABLE:
            curved = convex.knowledge.describe(convex.knowledge.curved)
            raise SolverError(
                f"No point was found that meets {curved}. Check that it can hold with room to "
                "spare."
            )
        outcomes = compiled.outcomes(scale=n)
    return Optimum(
        x=found.x,
        solver=solver,
        iterations=found.steps,
        planes=convex.touching(found.x, force),
        accuracy=TOLERABLE if convex.cones else DISTINCT,
        force=force,
        outcomes=outcomes,
    )
