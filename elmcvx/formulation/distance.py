"""The point of a polyhedron that is nearest to the origin."""

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from elmcvx.arrays import Array

MANY_ROWS = 64
"""From this number of inequalities it pays to guess the tight ones, as NNLS adds them singly."""
MOST_GUESSES = 30


def _block_pivoting(rows: Array, bounds: Array) -> tuple[Array, Array] | None:
    """Solve as if some unit rows were equalities, and swap all that prove wrong at once.

    That can cycle or meet dependent rows, so None is returned unless the answer checks out.
    """
    tight, tolerance = bounds < 0, -1e-12 * bounds.min()
    for _ in range(MOST_GUESSES):
        forces, held = np.zeros(len(rows)), rows[tight]
        if not 0 < len(held) <= rows.shape[1]:
            return None
        _, forces[tight], failed = lapack.dposv(held @ held.T, -bounds[tight])
        if failed:
            return None
        slack = bounds - rows @ (u := -forces @ rows)
        if not (wrong := np.where(tight, forces < 0, slack < -tolerance)).any():
            return (u, forces) if np.abs(slack[tight]).max() <= tolerance else None
        tight ^= wrong
    return None


def least_distance(rows: Array, bounds: Array) -> tuple[Array, Array] | None:
    """Return the shortest u with ``rows @ u <= bounds``, and the multipliers; None if none has.

    This is Lawson and Hanson's reduction to non-negative least squares.
    """
    lengths = np.linalg.norm(rows, axis=1)
    worst = -(bounds / lengths).min(initial=0.0)
    if worst == 0:
        return np.zeros(rows.shape[1]), np.zeros(len(rows))
    if len(rows) >= MANY_ROWS and (
        found := _block_pivoting(rows / lengths[:, None], bounds / lengths)
    ):
        return found[0], found[1] / lengths
    # Opposite inequalities that meet exactly must not be emptied by rounding.
    system = -np.vstack([rows.T, bounds / worst]) / lengths
    system[-1] = np.maximum(system[-1], -1e12) - 1e-13
    goal = np.eye(1, len(system), len(system) - 1)[0]
    shares = nnls(system, goal, maxiter=50 * len(rows) + 50)[0]
    residual = system @ shares - goal
    if residual[-1] > -1e-13:
        return None
    factor = -worst / residual[-1]
    return factor * residual[:-1], factor * shares / lengths
