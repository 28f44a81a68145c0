"""One test for any sampler."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr

from elmcvx.arguments import floats
from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.samplers.draws import Draws
from elmcvx.testing.case import require

LEVELS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
GROUPS = 50


def check_distribution(
    draws: Any, cdf: Callable[[Array], ArrayLike], false_alarm: float = 1e-5
) -> None:
    """``cdf(points)`` is uniform, as it is when cdf is the true law of some statistic of a draw.

    The share below each of seven levels is compared between groups of whole chains, so chains need
    not be thinned. It takes at least 20 chains, or independent draws.

    Parameters
    ----------
    draws : Draws or array
        The sampler's output.
    cdf : callable
        Maps the points to numbers that should be uniform on [0, 1].
    false_alarm : float
        The chance that a right sampler fails.

    Raises
    ------
    AssertionError
        If the property does not hold.
    """
    sample = Draws.of(draws)
    u = floats(cdf(sample.points), "The cdf's answer").reshape(len(sample))
    labels = np.arange(len(u)) if sample.chains is None else sample.chains
    groups = np.unique(labels, return_inverse=True)[1] % GROUPS
    if (count := groups.max() + 1) < 20:
        raise InputError(f"There are {count} chains or draws, and the test needs at least 20.")
    for level in LEVELS:
        sums = np.bincount(groups, (u <= level) - level)
        spread = np.sqrt(max(count * sums.var(ddof=1), len(u) * level * (1 - level)))
        require(
            2 * len(LEVELS) * stdtr(count - 1, -abs(sums.sum()) / spread) > false_alarm,
            f"{np.mean(u <= level):.2%} of the draws lie below the {level:.0%} quantile, which is "
            f"{abs(sums.sum()) / spread:.1f} standard errors out.",
        )
