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


def log_divisors(matrix: WeightMatrix, z: Array, columns: slice, block: Array) -> Array:
    """Return the log of what w is divided by for a draw's mass: the mixture, over any factor."""
    logs = log_mixture(matrix.of_sampled(block), z)
    return logs if matrix.factors is None else logs - np.log(matrix.factors[columns])


def all_log_divisors(matrix: WeightMatrix, z: Array) -> Array:
    sampled = matrix.only(matrix.sampled)
    return np.concatenate(
        [log_divisors(sampled, z, c, sampled.read(c)) for c in sampled.all_blocks()]
    )


def log_masses(matrix: WeightMatrix, z: Array, log_weights: Array) -> Array:
    """Return the log of each draw's share of ∫ w."""
    logs = log_weights - all_log_divisors(matrix, z)
    logs -= logs.max()
    return logs - log_sum(logs)
