"""Arithmetic on weights that both the samplers and the inference need."""

import numpy as np

from elmcvx.arrays import Array


@np.errstate(under="ignore", divide="ignore")
def log_sum(logs: Array) -> Array:
    """Return log Σ exp over the first axis, which may be empty; quicker than SciPy's."""
    top = np.maximum(logs.max(axis=0, initial=-np.inf), -1e300)
    return top + np.log(np.exp(logs - top).sum(axis=0))


def effective_size(weights: Array) -> float:
    """Return Kish's (Σw)² / Σw², the effective sample size."""
    return float(weights.sum()) ** 2 / max(float(np.square(weights, dtype=float).sum()), 1e-300)


def capped(weights: Array) -> Array:
    """Lower the largest n^0.4 weights to the next, so that no lucky draw takes over a fit."""
    return np.minimum(weights, np.sort(weights)[-round(len(weights) ** 0.4)])
