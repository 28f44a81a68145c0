"""Samplers in NumPy and SciPy alone: arrays in, arrays out, and randomness passed explicitly.

The general ones are exported here. Each returns ``Draws``, and ``pool`` lines several up as a
``Model`` wants them:

>>> from scipy import stats
>>> pooled = pool([truncated(stats.norm(), low, float("inf"), 100, rng=low) for low in (0, 1)])
>>> pooled.points.shape, pooled.counts
((200,), (100, 100))
"""

from elmcvx.samplers.draws import Draws, Pool, pool
from elmcvx.samplers.inverse import inverse_transform, truncated
from elmcvx.samplers.markov import gibbs, metropolis_hastings
from elmcvx.samplers.rejection import acceptance_rejection
from elmcvx.samplers.sequences.sequential import sequential_monte_carlo

__all__ = [
    "Draws",
    "Pool",
    "acceptance_rejection",
    "gibbs",
    "inverse_transform",
    "metropolis_hastings",
    "pool",
    "sequential_monte_carlo",
    "truncated",
]
