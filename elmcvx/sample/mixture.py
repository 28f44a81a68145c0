"""The pooled draws as a sample from one mixture, Σ_k w_k exp(z_k), over the sampled densities."""

from functools import partial
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.readers import pick_rows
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


def log_divisors(matrix: WeightMatrix, columns: slice, z: Array) -> Array:
    """Return the log of what w is divided by for a draw's mass: the mixture, over any factor."""
    present, block = matrix.near_sampled(columns)
    return _over_factors(matrix, columns, log_mixture(block, z[present]))


def _over_factors(matrix: WeightMatrix, columns: slice, logs: Array) -> Array:
    return logs if matrix.factors is None else logs - np.log(matrix.factors[columns])


def all_log_divisors(matrix: WeightMatrix, z: Array) -> Array:
    return matrix.only(matrix.sampled).by_draw(partial(log_divisors, z=z))


def log_ratios(matrix: WeightMatrix, columns: slice, z: Array, rows: Any) -> Array:
    """Return the log of each draw's weight under some densities, over its divisor."""
    present, block = matrix.near(columns)
    is_sampled = matrix.counts[present] > 0
    logs = log_mixture(block[is_sampled], z[matrix.sampled.searchsorted(present[is_sampled])])
    return pick_rows(present, block, rows) - _over_factors(matrix, columns, logs)


def log_masses(matrix: WeightMatrix, z: Array, log_weights: Array) -> Array:
    """Return the log of each draw's share of ∫ w."""
    logs = log_weights - all_log_divisors(matrix, z)
    logs -= logs.max()
    return logs - log_sum(logs)
