"""Owen's empirical likelihood: the masses nearest to equal under which some equations hold.

To maximise Σ log q_j subject to Σ q_j ψ_j = 0 and Σ q_j = n, take q_j = 1 / (1 + λ · ψ_j), where λ
maximises the concave Σ log(1 + λ · ψ_j). It has a maximum only if 0 is inside the hull of the ψ_j.
"""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.inference.belief import Residuals
from elmcvx.inference.linearising import Linearisation
from elmcvx.noise.features import combinations, weighted_sum

MOST_LIKELIHOOD_STEPS = 100


def tilts(equations: Array) -> Array | None:
    """Return q for the rows of ψ, shape (k, n); or None if no positive masses meet them."""
    _, sizes, ways = np.linalg.svd(equations, full_matrices=False)
    psi = ways[sizes > 1e-11 * max(sizes.max(initial=0.0), 1.0)]
    totals = np.ones(equations.shape[1])
    for _ in range(MOST_LIKELIHOOD_STEPS):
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


def beyond_first_order(part: Linearisation, used: tuple[Residuals, ...]) -> Array:
    """Return how the features' means under Owen's masses differ from those under a regression's.

    Conditioning is a regression, which gives the draws the masses 1 − λ · ψ_j. Both kinds meet the
    equations, and they agree to first order. With this added, the estimates from one density's
    independent draws are exactly the empirical likelihood's.
    """
    matrix, z = part.matrix, part.moments.z
    # What the measurements' own errors explain is not for the masses to meet.
    residuals = np.concatenate([r.values - r.values @ r.outside @ r.outside.T for r in used])
    psi = combinations(matrix, z, np.vstack([r.slopes for r in used]))
    owners = [matrix.columns(row) for row in matrix.sampled]
    for columns in owners:  # Each density's count is fixed, so its masses keep their total.
        psi[:, columns] -= psi[:, columns].mean(axis=1, keepdims=True)
    if (owens := tilts(psi + residuals[:, None])) is None:
        return np.zeros(matrix.size)
    gaps = owens - 1 + np.linalg.lstsq(psi @ psi.T / matrix.n, residuals)[0] @ psi
    for columns in owners:
        gaps[columns] -= gaps[columns].mean()
    return weighted_sum(matrix, z, gaps) / matrix.n


def largest_leverage(part: Linearisation, slopes: Array) -> float:
    """Return the largest share that one draw has in the variance of some whitened residuals.

    That is the draw's leverage in the regression on them. In a chain, the τ draws of one excursion
    count as one.
    """
    matrix, largest = part.matrix, 0.0
    psi = combinations(matrix, part.moments.z, slopes) / matrix.n
    for row in matrix.sampled:
        own = psi[:, matrix.columns(row)]
        squares = np.square(own - own.mean(axis=1, keepdims=True)).sum(axis=0)
        largest = max(
            largest, squares.max() * max(part.moments.autocorrelation_time[row], 1.0) ** 2
        )
    return min(largest, 1.0)
