"""Turning correlated quantities into uncorrelated ones of variance 1."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.tolerances import NO_VARIANCE


@np.errstate(under="ignore")
def whitening(covariance: Array, scales: Array) -> tuple[Array, Array]:
    """Return W, for which W C Wᵀ = I; and which of its rows have a variance at all.

    A variance is nothing only beside those that cancelled to give it, whose roots are ``scales``.
    The rows that have none are scaled as if they had the least that could be told from rounding.
    """
    sizes, ways = np.linalg.eigh(covariance / scales / scales[:, None])
    rows = ways.T / scales / np.sqrt(np.maximum(sizes, NO_VARIANCE))[:, None]
    return rows, sizes > NO_VARIANCE
