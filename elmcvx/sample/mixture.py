"""The pooled draws as a sample from one mixture, Σ_k w_k exp(z_k), over the sampled densities."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.weights import log_sum


def memberships(
    log_weights: Array, z: Array, rows: slice | Array = slice(None)
) -> tuple[Array, Array, Array]:
    """Return p_tj = w_tj exp(z_t) / Σ_k w_kj exp(z_k) for a block, and that sum over ``rows``.

    The sum is returned in two parts, as ``total * exp(top)``.
    """
    p = log_weights + z[:, None]
    top = p[rows].max(axis=0)
    p -= top
    with np.errstate(under="ignore"):
        np.exp(p, out=p)
        total = p[rows].sum(axis=0)
        p *= 1 / total
    return p, top, total


def log_mixture(log_weights: Array, z: Array) -> Array:
    """Return log Σ_k w_kj exp(z_k) for each column of a block."""
    _, top, total = memberships(log_weights, z)
    return top + np.log(total)


def log_masses(matrix: WeightMatrix, z: Array, log_weights: Array) -> Array:
    """Return the log of each draw's share of ∫ w: its w over the mixture, normalised."""
    mixtures = [log_mixture(matrix.of_sampled(matrix.read(c)), z) for c in matrix.all_blocks()]
    logs = log_weights - np.concatenate(mixtures)
    logs -= logs.max()
    return logs - log_sum(logs)
