"""What Newton's method and the Jacobi iteration share: a feasible start and a safe step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.connectivity import Graph
from elmcvx.formulation.guess import first_guess
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.objective import Derivatives, derivatives
from elmcvx.formulation.program import Program
from elmcvx.formulation.tiles import Tiles
from elmcvx.solvers.quadratic import Infeasible, curved_step, model_root, quadratic_step, with_scale

SAFE_SPREAD = 1.5
"""D's curvature grows by at most exp(spread of a move), so a Newton step this short lowers D."""
LEVEL = 0.1
"""A slope at the end of a move that is under this share of the one at its start counts as level."""
FRESH = 0.3
"""The spread of z over which a Hessian is kept. Each step then still gains a digit or so."""


@dataclass(frozen=True, eq=False)
class Task:
    """One problem, ready for any solver. ``tiles`` keeps the exponentials while it is solved."""

    matrix: WeightMatrix
    graph: Graph
    program: Program
    tiles: Tiles | None = None

    def derivatives(self, z: Array, hessian: Array | None = None) -> Derivatives:
        return derivatives(self.tiles or Tiles(self.matrix, False), z, hessian=hessian)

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
        # The equalities are met along the flat directions where they can be, since that is free.
        equal = core.only(core.equal)
        guess += flat @ np.linalg.lstsq(equal.rows @ flat, equal.slack(guess), rcond=1e-9)[0]
        x = guess
        if core.violation(x) > 1e-3 * core.tolerance(x):
            stretched = core.nearest(guess, np.eye(len(flat)) + 1e4 * flat @ flat.T)
            x = guess if stretched is None else stretched
        if (met := core.nearest(x)) is None:
            raise self.program.contradiction(core, guess)
        x = met
        if not (curves := self.program.core_curves):
            return x
        try:
            distance = np.eye(len(x)) - flat @ flat.T
            return x + curved_step(0 * x, distance, x, self.program.core, curves, flat)
        except Infeasible as error:
            raise self.program.contradiction(error.rows, x) from None

    def steps(self, curvature: Array, ridge: float = 0.0) -> Callable[[Array, Array], Array]:
        """Return a function of x and the gradient: the feasible move that is best for a model."""
        hessian, flat = with_scale(curvature), self.graph.flat
        core, curves = self.program.core, self.program.core_curves
        if curves:
            return lambda x, g: curved_step(with_scale(g), hessian, x, core, curves, flat, ridge)
        root = model_root(hessian, core, flat, ridge)
        return lambda x, g: quadratic_step(with_scale(g), root, x, core).move


def descend(
    task: Task,
    x: Array,
    evaluate: Callable[[Array, Array | None], Derivatives],
    curvature: Callable[[Derivatives], Array],
    is_done: Callable[[Array, Derivatives, Array, float], bool],
    most: int,
) -> tuple[Array, int | None]:
    """Take quadratic steps until ``is_done(x, derivatives, move, age)``.

    Returns x and the number of steps, which is None if ``most`` were not enough. Values of D are
    never compared, since large log-weights drown their differences. A short move is safe, and
    convexity makes a long one safe if D is still falling, or nearly level, at its end. The Hessian
    is kept while z stays near where it was worked out, and ``age`` is how far z has gone since.
    """
    # Errors add up along a ladder of densities, so a long one may need a move that spreads widely.
    here, age, radius = evaluate(x[:-1], None), 0.0, max(4.0, 2 * (len(x) - 1) ** 0.5)
    factorised = None
    for steps in range(1, most + 1):
        if (model := curvature(here)) is not factorised:
            step, factorised = task.steps(model), model
        move = step(x, here.gradient)
        if is_done(x, here, move, age):
            return x + move * (np.abs(move).max() < 1), steps
        ridge = np.abs(here.gradient).max() / radius
        if damped := np.ptp(move[:-1]) > radius:
            move = task.steps(model, ridge)(x, here.gradient)
        age = age + np.ptp(move[:-1]) if age + np.ptp(move[:-1]) < FRESH else 0.0
        there = evaluate((x + move)[:-1], here.hessian if age else None)
        while (
            np.ptp(move[:-1]) > SAFE_SPREAD
            and (there.gradient + LEVEL * here.gradient) @ move[:-1] > 0
        ):
            move, damped = move / 2, False
            radius = max(np.ptp(move[:-1]), SAFE_SPREAD)
            there = evaluate((x + move)[:-1], None)
        x, here, radius = x + move, there, radius * (4 if damped else 1)
    return x, None
