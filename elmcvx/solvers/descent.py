"""What Newton's method and the Jacobi iteration share: safe steps on a quadratic model of D."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.cone_programs import Contact
from elmcvx.formulation.objective import Derivatives
from elmcvx.solvers.task import Task

SAFE_SPREAD = 1.5
"""D's curvature grows by at most exp(spread of a move), so a Newton step this short lowers D."""
LEVEL = 0.1
"""A slope at the end of a move that is under this share of the one at its start counts as level."""
FRESH = 0.3
"""The spread of z over which a Hessian is kept. Each step then still gains a digit or so."""


@dataclass(frozen=True, eq=False)
class Descent:
    """Where some steps led, and how the last of them met any cones."""

    x: Array
    steps: int
    contact: Contact | None = None


def descend(
    task: Task,
    x: Array,
    evaluate: Callable[[Array, Array | None], Derivatives],
    curvature: Callable[[Derivatives], Array],
    is_done: Callable[[Array, Derivatives, Array, float], bool],
    most: int,
    fresh: float = FRESH,
) -> Descent | None:
    """Take quadratic steps until ``is_done(x, derivatives, move, age)``, or give up after ``most``.

    Values of D are never compared, since large log-weights drown their differences. A short move is
    safe, and convexity makes a long one safe if D is still falling, or nearly level, at its end.
    The Hessian is kept while z stays within ``fresh`` of where it was worked out, and ``age`` is
    how far z has gone since.
    """
    # Errors add up along a ladder of densities, so a long one may need a move that spreads widely.
    here = evaluate(x, None)
    age = 0.0
    radius = max(4.0, 2 * task.s**0.5)
    factorised = None
    for steps in range(1, most + 1):
        if (model := curvature(here)) is not factorised:
            step_from, factorised = task.steps(model), model
        step = step_from(x, here)
        if is_done(x, here, move := step.move, age):
            return Descent(x + move * (np.abs(move).max() < 1), steps, step.contact)
        if is_damped := (length := task.spread(move)) > radius:
            move = task.steps(model, ridge=np.abs(here.gradient).max() / radius)(x, here).move
            length = task.spread(move)
        age = age + length if age + length < fresh else 0.0
        there = evaluate(x + move, here.hessian if age else None)
        while length > SAFE_SPREAD and (task.slope(there) + LEVEL * task.slope(here)) @ move > 0:
            move, length, is_damped = move / 2, length / 2, False
            radius = max(length, SAFE_SPREAD)
            there = evaluate(x + move, None)
        x, here, radius = x + move, there, radius * (4 if is_damped else 1)
    return None
