"""Local maxima from many starts at once, so that a vectorised function is called in batches.

SciPy's optimisers follow one start at a time, and cannot share a budget of calls.
"""

from collections.abc import Callable

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.searches.normal_space import gradients

GRADIENT_STEP = 1e-5
"""The step of the finite differences."""
LARGEST_COORDINATE = 8.0
"""The search stays within this in normal space, since a bounded prior rounds to its edge beyond."""
LEAST_GAIN = 1e-3
"""A start is finished when its step promises less than this."""


def local_maxima(function: Callable[[Array], Array], starts: Array, budget: int) -> Array:
    """Run BFGS from every row, with at most ``budget`` calls. Return the ends, the highest first.

    Each line search fits a parabola to one probe, so a quadratic's maximum is reached in d steps.
    The first probe is short, so that it stays in its own basin.
    """

    def slopes_at(points: Array, values: Array) -> Array:
        return np.nan_to_num(gradients(function, points, GRADIENT_STEP, values), neginf=0.0)

    def within_reach(points: Array) -> Array:
        return points.clip(-LARGEST_COORDINATE, LARGEST_COORDINATE)

    (n, d), u, values = starts.shape, starts.copy(), function(starts)
    active, slopes, spent = np.arange(n), slopes_at(u, values), n * (d + 1)
    inverses = np.eye(d) / (10 * np.linalg.norm(slopes, axis=1) + 1)[:, None, None]
    while len(active) and spent + len(active) * (d + 2) <= budget:
        directions = np.einsum("nij,nj->ni", inverses[active], slopes[active])
        # Along a direction, f(t) ≈ f(0) + rise t − curvature t² / 2, which peaks at their ratio.
        rises = (directions * slopes[active]).sum(axis=1)
        curvatures = 2 * (values[active] + rises - function(within_reach(u[active] + directions)))
        lengths = np.nan_to_num(rises / np.maximum(curvatures, rises / 100)).clip(0.01)
        new = within_reach(u[active] + lengths[:, None] * directions)
        is_higher = (new_values := function(new)) > values[active]
        inverses[active[~is_higher]] /= 10
        if len(moved := active[is_higher]):
            new, new_values = new[is_higher], new_values[is_higher]
            new_slopes = slopes_at(new, new_values)
            inverses[moved] = _updated(inverses[moved], new - u[moved], slopes[moved] - new_slopes)
            u[moved], values[moved], slopes[moved] = new, new_values, new_slopes
        spent += 2 * len(active) + d * len(moved)
        active = active[lengths * rises > LEAST_GAIN]
    return u[np.argsort(-values)]


def _updated(inverses: Array, steps: Array, falls: Array) -> Array:
    """Return BFGS's update (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ, where ρ = 1 / sᵀy is positive."""
    products = (steps * falls).sum(axis=1)
    scaled = np.where(products > 0, 1 / products, 0.0)[:, None, None] * steps[:, :, None]
    turn = np.eye(steps.shape[1]) - scaled * falls[:, None]
    return turn @ inverses @ turn.swapaxes(1, 2) + scaled * steps[:, None]
