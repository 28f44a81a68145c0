"""Newton's method: each step solves the constraints with a quadratic model of D."""

from collections.abc import Callable
from operator import attrgetter

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SolverError
from elmcvx.formulation.objective import Derivatives, derivatives
from elmcvx.sample.tiles import Tiles
from elmcvx.solvers.descent import FRESH, Descent, descend
from elmcvx.solvers.task import Task

MOST_NEWTON_STEPS = 500
LEFT_OVER, LEFT_IF_SMALL, LEFT_IF_FINAL = 1e-5, 1e-8, 1e-10
"""The error in z at which to stop. The pass that measures the noise then gives one more step, which
squares it, unless there are cones. The error bars keep it, so a small matrix is taken further."""
SMALL = 1 << 19
"""Below this number of entries, a new Hessian costs less than the steps that it saves."""
FRESH_IF_SMALL = 0.02
"""The value that takes the place of ``FRESH`` for such a matrix."""
LEAST_THINNED = 1 << 21
"""Entries below which a start on fewer draws saves less than it costs."""


def solve_newton(task: Task) -> Descent:
    """Return the optimum. Only the steps over the whole matrix are counted."""
    matrix, x = task.matrix, task.start()
    if task.is_pinned and not task.convex.cones:
        return Descent(x, steps=0)
    is_large = matrix.n >= 2_000 * task.s and matrix.n * task.s > LEAST_THINNED
    if is_large and not matrix.fitted:
        # A sixteenth of the draws gets close enough for one full Hessian to finish the job.
        kept = min(1 / 16, 2**22 / (matrix.n * len(matrix.names)))
        thin = Tiles(matrix.thinned(np.maximum(matrix.counts * kept, 64).astype(int)))
        near = _minimise(
            task, lambda x, old: derivatives(thin, task.z(x), matrix.counts, old), x, 1e-2, 10
        )
        x = near.x if near else x
    is_small = matrix.n * len(matrix.sampled) < SMALL
    left_over, fresh = (LEFT_IF_SMALL, FRESH_IF_SMALL) if is_small else (LEFT_OVER, FRESH)
    left_over = LEFT_IF_FINAL if task.convex.cones or matrix.fitted else left_over
    if (found := _minimise(task, task.derivatives, x, left_over, MOST_NEWTON_STEPS, fresh)) is None:
        raise SolverError(
            f"Newton's method did not converge in {MOST_NEWTON_STEPS} steps. Check the constraints "
            "against the draws and the overlap of the densities, or try solver='conic'."
        )
    return found


def _minimise(
    task: Task,
    evaluate: Callable[[Array, Array | None], Derivatives],
    x: Array,
    tolerance: float,
    most: int,
    fresh: float = FRESH,
) -> Descent | None:
    def is_done(x: Array, here: Derivatives, move: Array, age: float) -> bool:
        # The move is still taken. What it leaves is its length times the Hessian's relative
        # error, which is well below the spread of z since it was worked out.
        length = np.abs(move[: task.felt]).max() if task.convex.cones else np.abs(move).max()
        with np.errstate(under="ignore"):
            gain = -(task.slope(here) @ move) * task.matrix.n
            return bool(
                length * (length + age) / 4 <= tolerance
                or length <= 8 * here.rounding
                or gain < 1e-18
            )

    return descend(task, x, evaluate, attrgetter("hessian"), is_done, most, fresh)
