"""Owen's empirical likelihood: the masses nearest to equal under which some equations hold.

To maximise Σ log q_j subject to Σ q_j ψ_j = 0 and Σ q_j = n, take q_j = 1 / (1 + λ · ψ_j), where λ
maximises the concave Σ log(1 + λ · ψ_j). It has a maximum only if 0 is inside the hull of the ψ_j.
"""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.program import Program
from elmcvx.inference.controls import Controls
from elmcvx.inference.features import features

MOST_STEPS = 100


def tilts(equations: Array) -> Array | None:
    """Return q for the rows of ψ, shape (k, n); or None if no positive masses meet them."""
    _, sizes, ways = np.linalg.svd(equations, full_matrices=False)
    psi, totals = (
        ways[sizes > 1e-11 * max(sizes.max(initial=0.0), 1.0)],
        np.ones(equations.shape[1]),
    )
    for _ in range(MOST_STEPS):
        scaled = psi / totals
        step = np.linalg.lstsq(scaled @ scaled.T, scaled.sum(axis=1))[0]
        # The objective is self-concordant, so this damping keeps every total positive.
        decrement = float(np.linalg.norm(step @ scaled))
        if decrement < 1e-9:
            return 1 / totals if abs(np.mean(1 / totals) - 1) < 1e-6 else None
        change = step @ psi
        length = 1 / (1 + max(-(change / totals).min(), 0.0)) if decrement > 0.25 else 1.0
        if (totals := totals + length * change).max() > 1e14:
            break
    return None


def require_within_hull(program: Program, matrix: WeightMatrix) -> None:
    """Refuse known means that no masses on the draws could give."""
    stated, s = program.stated, len(matrix.names)
    for row in {observed.row for observed in matrix.observed}:
        mine = [k for k, observed in enumerate(matrix.observed) if observed.row == row]
        values = np.array([matrix.observed[k].values[matrix.observed[k].support] for k in mine])
        slopes = stated.rows[:, s:-1][:, mine]
        alone = np.abs(np.linalg.norm(slopes, axis=1) - 1) < 1e-12
        excess = slopes[alone] @ values - stated.bounds[alone, None]
        excess[np.abs(excess) < 1e-13] = 0.0
        equal, owners = stated.equal[alone], stated.owners[alone]
        outside = (excess.min(axis=1) >= 0) & excess.any(axis=1)
        outside |= equal & (excess.max(axis=1) <= 0) & excess.any(axis=1)
        if not outside.any() and equal.sum() > 1 and tilts(excess[equal]) is None:
            outside = equal
        if outside.any():
            raise ConstraintError(
                f"{program.describe(owners[outside])} lies outside the convex hull of the values "
                f"at the draws of density {matrix.names[row]!r}, so no masses on them have that "
                "mean. Check the value, or draw more."
            )


def beyond_first_order(matrix: WeightMatrix, z: Array, used: Controls) -> Array:
    """Return how the features' means under Owen's masses differ from those under a regression's.

    Both meet the controls, and they agree to first order. With this added, the estimates from one
    density's independent draws are exactly the empirical likelihood's.
    """
    rows = used.rows[:, : matrix.size]
    if not len(rows):
        return np.zeros(matrix.size)
    # What the measurements' own errors explain is not for the masses to meet.
    measured = used.rows[:, matrix.size :]
    residuals = used.residuals - used.residuals @ measured @ measured.T
    psi = np.hstack([rows @ features(matrix, z, columns) for columns in matrix.all_blocks()])
    for row in matrix.sampled:
        psi[:, matrix.columns(row)] -= psi[:, matrix.columns(row)].mean(axis=1, keepdims=True)
    if (owens := tilts(psi + residuals[:, None])) is None:
        return np.zeros(matrix.size)
    linear = 1 - np.linalg.lstsq(psi @ psi.T / matrix.n, residuals)[0] @ psi
    gaps, total = owens - linear, np.zeros(matrix.size)
    for row in matrix.sampled:
        gaps[matrix.columns(row)] -= gaps[matrix.columns(row)].mean()
    for columns in matrix.all_blocks():
        total += features(matrix, z, columns) @ gaps[columns]
    return total / matrix.n
