"""Choosing the shares of a mixture from a pilot sample."""

import numpy as np

from elmcvx.arrays import Array


@np.errstate(under="ignore")
def tuned_shares(log_parts: Array, log_target: Array, log_drawn: Array, shares: Array) -> Array:
    """Return the shares that minimise the second moment of the importance weights.

    ``log_parts`` has a row for each part of the mixture, at points drawn from the density
    ``log_drawn``. The second moment is convex in the shares, and each update lowers it.
    """
    top = log_parts.max(axis=0)
    counted = (log_target > -np.inf) & (top > -np.inf)
    if not counted.any():
        return shares
    parts = np.exp(np.maximum(log_parts[:, counted] - top[counted], -200.0))
    costs = (2 * log_target - log_drawn)[counted] - top[counted]
    costs = np.exp(np.maximum(costs - costs.max(), -200.0))
    for _ in range(30):
        shares = shares * np.sqrt(parts @ (costs / np.square(shares @ parts)))
        shares = np.maximum(shares / shares.sum(), 1e-12)
    return shares
