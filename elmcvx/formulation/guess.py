"""A first guess at z that is as good for log-weights near 1e6 as for those near 0."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from elmcvx.arrays import Array
from elmcvx.formulation.matrix import WeightMatrix


def first_guess(matrix: WeightMatrix) -> Array:
    """Return z for the sampled densities, chained from pairwise importance sampling.

    The mean of w_b / w_a over a's draws estimates ℓ_b / ℓ_a. Where it agrees with the reverse
    estimate the pair overlaps well, so ratios are passed along the tree of best agreement.
    """
    probe = matrix.probe
    forward = np.array([_log_mean_ratios(probe, row) for row in probe.sampled])
    seen = np.isfinite(forward)
    forward = np.where(seen, forward, 0.0)
    ways = seen.astype(int) + seen.T
    log_ratio = (forward - forward.T) / np.maximum(ways, 1)
    cost = np.where(ways == 2, 1 + np.log1p(np.abs(forward + forward.T)), 3e3 - 1e3 * ways)
    order, parents = breadth_first_order(minimum_spanning_tree(cost), 0, directed=False)
    log_ell = np.zeros(len(forward))
    for child in order[1:]:
        log_ell[child] = log_ell[parents[child]] + log_ratio[parents[child], child]
    return matrix.log_shares[matrix.sampled] - log_ell


def _log_mean_ratios(probe: WeightMatrix, row: int) -> Array:
    block = probe.read(probe.columns(row))
    ratios = probe.of_sampled(block) - block[row]
    top = ratios.max(axis=1)
    # A lone absurd entry, such as -1e23, says nothing about the ratio: treat the pair as unseen.
    usable = np.abs(top) < 1e9
    with np.errstate(under="ignore"):
        means = np.exp(ratios[usable] - top[usable, None]).mean(axis=1)
    result = np.full(len(top), -np.inf)
    result[usable] = top[usable] + np.log(means)
    return result
