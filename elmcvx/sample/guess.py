"""A first guess at z that is as good for log-weights near 1e6 as for those near 0."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.sample.matrix import BLOCK_ENTRIES, WeightMatrix

LEAST_GLANCED, MOST_GLANCED, GLANCED_ENTRIES = 5, 64, 1 << 20
"""How many draws of each density are looked at: fewer where the densities are many."""


def first_guess(matrix: WeightMatrix) -> Array:
    """Return z for the sampled densities, chained from pairwise importance sampling.

    The mean of w_b / w_a over a's draws estimates ℓ_b / ℓ_a. Where it agrees with the reverse
    estimate the pair overlaps well, so ratios are passed along the tree of best agreement.
    """
    forward, spread = _log_mean_ratios(matrix)
    seen = np.isfinite(forward)
    forward[~seen] = 0.0
    ways = seen.astype(np.int8) + seen.T
    # Chance agreement is common among many pairs, so a ratio that varies much costs too.
    cost = np.minimum(np.abs(forward + forward.T) + spread + spread.T, 1e9) + 1e10 * (2 - ways)
    log_ell = np.zeros(len(cost))
    parents = np.zeros(len(cost), int)
    costs = cost[0].copy()
    outside = np.arange(len(cost)) > 0
    for _ in range(len(cost) - 1):  # Prim's algorithm.
        b = int(np.where(outside, costs, np.inf).argmin())
        a, outside[b] = parents[b], False
        log_ell[b] = log_ell[a] + (forward[b, a] - forward[a, b]) / max(ways[a, b], 1)
        parents[cost[b] < costs] = b
        np.minimum(costs, cost[b], out=costs)
    return matrix.log_shares[matrix.sampled] - log_ell


@np.errstate(under="ignore", invalid="ignore")
def _log_mean_ratios(matrix: WeightMatrix) -> tuple[Array, Array]:
    """Return, at [b, a], the log mean of w_b / w_a over a's draws, and how far its top is above."""
    s = len(matrix.sampled)
    count = int(
        min(np.clip(GLANCED_ENTRIES // s**2, LEAST_GLANCED, MOST_GLANCED), matrix.counts.max())
    )
    some = matrix.of_sampled(matrix.spaced(count))
    own = some[np.arange(s), :, np.arange(s)].T
    (tops, means) = np.empty((2, s, s))
    for start in range(0, s, step := max(BLOCK_ENTRIES // (s * count), 1)):
        ratios = some[start : start + step] - own
        tops[start : start + step] = top = ratios.max(axis=1)
        ratios -= top[:, None]
        np.fmax(ratios, -50.0, out=ratios)
        means[start : start + step] = np.exp(ratios, out=ratios).mean(axis=1)
    logs = np.log(means, out=means)
    # A lone absurd entry, such as -1e23, says nothing about the ratio: treat the pair as unseen.
    return np.where(np.abs(tops) < 1e9, tops + logs, -np.inf), -logs
