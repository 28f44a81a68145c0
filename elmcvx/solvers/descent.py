"""What Newton's method and the Jacobi iteration share: a feasible start and a safe step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.connectivity import Graph
from elmcvx.formulation.guess import first_guess
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.objective import Derivatives
from elmcvx.formulation.program import Program
from elmcvx.solvers.quadratic import Infeasible, curved_step, with_scale

SAFE_SPREAD = 1.5
"""D's curvature grows by at most exp(spread of a move), so a Newton step this short lowers D."""


@dataclass(frozen=True, eq=False)
class Task:
    """One problem, ready for any solver."""

    matrix: WeightMatrix
    graph: Graph
    program: Program

    @property
    def is_pinned(self) -> bool:
        """Whether the equalities alone fix x."""
        return len(self.program.core.normals) == len(self.program.kept)

    def require_minimum(self) -> None:
        self.graph.require_minimum(self.program.core)

    def start(self) -> Array:
        """Return a feasible x whose ratios are as close as possible to a first guess."""
        core, flat = self.program.straight_core, self.graph.flat
        guess = np.zeros(len(flat)) if self.is_pinned else np.append(first_guess(self.matrix), 0.0)
        x = core.nearest(guess, np.eye(len(flat)) + 1e4 * flat @ flat.T)
        x = core.nearest(guess if x is None else x)
        if x is None:
            raise self.program.contradiction(core, guess)
        if not (curves := self.program.core_curves):
            return x
        try:
            distance = np.eye(len(x)) - flat @ flat.T
            return x + curved_step(0 * x, distance, x, self.program.core, curves, flat)
        except Infeasible as error:
            raise self.program.contradiction(error.rows, x) from None

    def step(self, x: Array, gradient: Array, curvature: Array, ridge: float = 0.0) -> Array:
        """Return the feasible move that minimises a quadratic model of D at x."""
        model, program = (with_scale(gradient), with_scale(curvature)), self.program
        return curved_step(*model, x, program.core, program.core_curves, self.graph.flat, ridge)


def descend(
    task: Task,
    x: Array,
    evaluate: Callable[[Array], Derivatives],
    curvature: Callable[[Derivatives], Array],
    is_done: Callable[[Array, Derivatives, Array], bool],
    most: int,
) -> tuple[Array, int | None]:
    """Take quadratic steps until ``is_done(x, derivatives, move)``.

    Returns x and the number of steps, which is None if ``most`` were not enough. Values of D are
    never compared, since large log-weights drown their differences. A short move is safe, and
    convexity makes a long one safe if D is still falling at its end.
    """
    here, radius = evaluate(x[:-1]), 4.0
    for steps in range(1, most + 1):
        move = task.step(x, here.gradient, curvature(here))
        if is_done(x, here, move):
            return x + move * (np.abs(move).max() < 1), steps
        ridge = np.abs(here.gradient).max() / radius
        if damped := np.ptp(move[:-1]) > radius:
            move = task.step(x, here.gradient, curvature(here), ridge)
        there = evaluate((x + move)[:-1])
        while np.ptp(move[:-1]) > SAFE_SPREAD and there.gradient @ move[:-1] > 0:
            move, damped = move / 2, False
            radius = max(np.ptp(move[:-1]), SAFE_SPREAD)
            there = evaluate((x + move)[:-1])
        x, here, radius = x + move, there, radius * (4 if damped else 1)
    return x, None
