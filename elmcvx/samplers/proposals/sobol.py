"""Randomised Sobol points.

A net is scrambled by a random digital shift: every point becomes exactly uniform while the set
stays evenly spread. Independently scrambled nets are replicates, and their spread gives the error.
"""

from functools import lru_cache

import numpy as np
from scipy.stats import qmc

from elmcvx.arrays import Array
from elmcvx.samplers.inverse import open_uniforms

LEAST_NETS = 24
SMALLEST = 128
"""The totals of smaller nets take so few values that their spread misleads; we draw plainly."""
MOST_DIMENSIONS = 512
"""Coordinates beyond these gain nothing from a net, and are plain random."""


@lru_cache(maxsize=16)
def _net(d: int, power: int) -> Array:
    """Return the first 2^power points as the bits of floats in [1, 2), shape (d, 2^power)."""
    points = qmc.Sobol(d, scramble=False).random_base2(power)
    return np.ascontiguousarray(1.0 + points.T).view(np.uint64)


def scrambled(d: int, size: int, nets: int, rng: np.random.Generator) -> Array:
    """Return ``nets`` scrambles of the first ``size`` points, in (0, 1): shape (d, nets · size)."""
    even = min(d, MOST_DIMENSIONS)
    net = _net(even, (size - 1).bit_length())[:, None, :size]
    shifts = rng.integers(1 << 52, size=(even, nets, 1), dtype=np.uint64)
    points = (net ^ shifts).view(np.float64).reshape(even, -1)
    points -= 1 - 2.0**-53
    return points if d == even else np.vstack([points, open_uniforms((d - even, nets * size), rng)])


def replicated(d: int, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return n points, shape (d, n), from enough nets to measure an error; and their labels."""
    if n < LEAST_NETS * SMALLEST:
        return open_uniforms((d, n), rng), np.arange(n)
    size = 1 << ((n // LEAST_NETS).bit_length() - 1)
    return scrambled(d, size, -(-n // size), rng)[:, :n], np.arange(n) // size


@np.errstate(under="ignore")
def ranked(totals: Array, u: Array) -> Array:
    """Return m exponentials for each point, largest first, from their sum and m − 1 uniforms.

    The uniforms break the sum into the gaps between order statistics, from the top down. So the
    first and most even coordinates of a net decide the sum and the largest few, which matter most.
    """
    count = len(u) + 1
    rows, left = np.empty((count, len(totals))), totals
    for k in range(count - 1):
        rest = left * u[k] ** (1 / (count - 1 - k))
        np.multiply(left - rest, 1 / (k + 1), out=rows[k])
        left = rest
    rows[-1] = left / count
    for k in range(count - 2, -1, -1):
        rows[k] += rows[k + 1]
    return rows
