"""Newton's method: each step solves the constraints with a quadratic model of D."""

from functools import partial
from operator import attrgetter

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SolverError
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.objective import Derivatives, derivatives
from elmcvx.solvers.descent import Task, descend

MOST_STEPS = 500


def solve_newton(task: Task) -> tuple[Array, int]:
    """Return the optimal x and the number of steps over the whole matrix."""
    matrix, x = task.matrix, task.start()
    if task.is_pinned:
        return x, 0
    if large := matrix.n >= 2_000 * len(matrix.sampled):
        # A sixteenth of the draws gets close enough for two full passes to finish the job.
        kept = min(1 / 16, 2**22 / (matrix.n * len(matrix.names)))
        thin = matrix.thinned(np.maximum(matrix.counts * kept, 64).astype(int))
        near, steps = _minimise(task, thin, x, tolerance=0.1, most=10)
        x = x if steps is None else near
    # The pass that measures the errors gives one more step for free, which a large matrix needs.
    x, steps = _minimise(task, matrix, x, tolerance=1e-3 if large else 3e-6, most=MOST_STEPS)
    if steps is None:
        raise SolverError(
            f"Newton's method did not converge in {MOST_STEPS} steps. Check the constraints "
            "against the draws and the overlap of the densities, or try solver='conic'."
        )
    return x, steps


def _minimise(
    task: Task, matrix: WeightMatrix, x: Array, tolerance: float, most: int
) -> tuple[Array, int | None]:
    def is_done(x: Array, here: Derivatives, move: Array) -> bool:
        # The move is still taken, which leaves an error near the square of the tolerance.
        with np.errstate(under="ignore"):
            gain = -(here.gradient @ move[:-1]) * task.matrix.n
        return bool(np.abs(move).max() <= tolerance + 8 * here.rounding or gain < 1e-18)

    evaluate = partial(derivatives, matrix, counts=task.matrix.counts)
    return descend(task, x, evaluate, attrgetter("hessian"), is_done, most)
