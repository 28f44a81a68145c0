"""The thesis's Jacobi iteration, ℓ_t ← Σ_j w_tj / Σ_k (n_k w_kj / ℓ_k).

In logs that is z_t ← z_t − log(m_t / λ_t), where m_t is the mean of p_tj. It is also a quadratic
step whose curvature is diagonal, the logarithmic mean of m_t and λ_t. Written that way it takes
linear constraints, and is unchanged where there are none.
"""

import numpy as np
from scipy.special import exprel

from elmcvx.arrays import Array
from elmcvx.errors import SolverError
from elmcvx.formulation.objective import Derivatives
from elmcvx.solvers.descent import Descent, descend
from elmcvx.solvers.task import Task

MOST_JACOBI_STEPS = 20_000
MOST_WORK = 2e9
"""Matrix entries read over all steps, which bounds the time spent on a hopeless case."""


def solve_jacobi(task: Task) -> Descent:
    matrix = task.matrix
    shares = matrix.counts[matrix.sampled] / matrix.n

    def curvature(here: Derivatives) -> Array:
        log_ratio = np.log1p(np.maximum(here.gradient / shares, 1e-12 - 1))
        return np.diag(shares * exprel(log_ratio))

    def is_done(x: Array, here: Derivatives, move: Array, _: float) -> bool:
        # Under poor overlap the steps are tiny far from the optimum, so measure the distance left.
        tolerance = 1e-10 + 8 * here.rounding
        if np.ptp(move[: task.s]) > tolerance:
            return False
        left = task.steps(here.hessian)(x, here).move
        return bool(np.abs(left).max() <= 10 * tolerance)

    most = int(np.clip(MOST_WORK / (matrix.n * len(shares)), 100, MOST_JACOBI_STEPS))
    if (found := descend(task, task.start(), task.derivatives, curvature, is_done, most)) is None:
        raise SolverError(
            f"The Jacobi iteration did not converge within its limit of {most:,} steps; it is slow "
            "when densities overlap little. Use solver='newton'."
        )
    return found
