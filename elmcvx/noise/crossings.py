"""Under poor overlap, the draws that would show the variance are the ones not yet seen."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.noise.noise import Noise
from elmcvx.sample.matrix import WeightMatrix

FEW_LINKS = 30
"""A direction in z that rests on fewer draws than this cannot have its noise measured from them."""


def lift_hessian(hessian: Array, islands: Array, n: int) -> Array:
    """Return the Hessian, raised just above rounding wherever D is not exactly flat."""
    lift = 1e-12 / n + 1e-15 * hessian.diagonal().max()
    found = hessian - lift * islands @ islands.T
    found.flat[:: len(found) + 1] += lift
    return found


@np.errstate(under="ignore")
def unseen_crossings(
    matrix: WeightMatrix, hessian: Array, islands: Array, mean: Array, gram: Array, measured: Noise
) -> Array:
    """Return what raises a measured Ω to its theoretical value where few draws fix a ratio.

    For independent draws theory gives Ω = (H − H diag(1/m) H) / n, which needs no crossing seen.
    """
    rows, n = matrix.sampled, matrix.n
    # The flat directions are stiffened, so that they are not taken for weak ones.
    stiffened = lift_hessian(hessian, islands, n) + 2 * FEW_LINKS / n * islands @ islands.T
    sizes, directions = np.linalg.eigh(stiffened)
    weak = sizes * n < FEW_LINKS
    ways = np.zeros((weak.sum(), matrix.size))
    if not weak.any():
        return ways.T @ ways
    ways[:, rows] = directions[:, weak].T
    sizes, shares = np.maximum(sizes[weak], 1e-12 / n), np.maximum(mean[rows], 1e-300)
    theory = sizes * (1 - np.square(directions[:, weak]).T @ (1 / shares) * sizes) / n
    extra = np.maximum(theory - measured.along(ways)[0], 0.0)
    if (others := np.delete(np.arange(matrix.size), rows)).size:
        # A draw that crosses over takes the other features along with it.
        inner, outer = gram[np.ix_(rows, rows)], gram[np.ix_(rows, others)]
        ways[:, others] = ways[:, rows] @ np.linalg.lstsq(inner, outer, rcond=1e-13)[0]
    return ways.T @ (extra[:, None] * ways)
