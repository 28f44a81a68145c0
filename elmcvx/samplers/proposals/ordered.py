"""Scheme B's f_1: independent Exp(1) variables, given that a weighted sum of their ranks is large.

In terms of the gaps E_j between order statistics the condition is Σ β_j E_j ≥ 1. The thesis
suggests Gibbs. Here the gaps are tilted, the one with the largest β is integrated out, and
rejection removes the tilt, which gives exact and independent draws.
"""

import numpy as np
from scipy.optimize import brentq

from elmcvx.arrays import Array
from elmcvx.samplers.rejection import accepted


def ordered_tail(means: Array, n: int, rng: np.random.Generator) -> Array:
    """Return n rows of d exponentials, in random order, with Σ ``means[j]`` · E_j ≥ 1."""
    d, last = len(means), int(means.argmax())
    others = np.delete(means, last)
    ratios = others / means[last]

    def overshoot(left: float) -> float:
        """The tilted mean less 1, when the tilt leaves the largest gap a rate of ``left``."""
        return means[last] / left + (others / (1 - (1 - left) * ratios)).sum() - 1

    left = 1.0 if means.sum() >= 1 else brentq(overshoot, means[last] / 2, 1.0, xtol=1e-300)
    tilt = (1 - left) / means[last]

    def attempt(size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        gaps = rng.standard_exponential((size, d - 1)) / (1 - (1 - left) * ratios)
        short = 1 - gaps @ others
        return gaps, tilt * short - np.maximum(short, 0.0) / means[last]

    gaps = accepted(attempt, n, rng)
    needed = np.maximum(1 + 1e-13 - gaps @ others, 0.0) / means[last]
    gaps = np.insert(gaps, last, needed + rng.standard_exponential(n), axis=1)
    return rng.permuted(np.cumsum(gaps / np.arange(d, 0, -1), axis=1), axis=1)
