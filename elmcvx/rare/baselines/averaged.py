"""What a baseline hands to the driver."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array


@dataclass(frozen=True)
class Averaged:
    """``log_weights(k, rng)`` gives k weights whose mean is the probability.

    Each weight takes ``cost`` evaluations, and ``pilot`` were spent on the design. ``n`` is the
    default number of evaluations, and ``block`` the number of weights to compute at once.
    """

    log_weights: Callable[[int, np.random.Generator], Array]
    block: int
    n: int = 40_000
    pilot: int = 0
    cost: int = 1
    binomial: bool = False
