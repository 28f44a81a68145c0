"""Acceptance-rejection."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import generator, real, whole
from elmcvx.arrays import Array, Seed
from elmcvx.errors import InputError, SamplingError
from elmcvx.samplers.draws import Draws, one_each

LEAST_RATE = 1e-5


def acceptance_rejection(
    log_weight: Callable[[Array], ArrayLike],
    propose: Callable[[int, np.random.Generator], ArrayLike],
    log_proposal: Callable[[Array], ArrayLike],
    log_bound: float,
    n: int,
    rng: Seed,
) -> Draws:
    """Draw n independent points from the unnormalised density exp(``log_weight``).

    ``propose(size, rng)`` draws from exp(``log_proposal``), and the two must satisfy
    ``log_weight <= log_bound + log_proposal`` everywhere.

    Parameters
    ----------
    log_weight : callable
        Maps points to the log of the unnormalised density.
    propose, log_proposal : callable
        The proposal's sampler, and its log-density.
    log_bound : float
        An upper bound on the log of their ratio.
    n : int
        The number of draws.
    rng : seed or Generator
        The source of randomness.

    Returns
    -------
    Draws
        Independent points.
    """
    bound = real(log_bound, "log_bound")

    def attempt(size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points = Draws.of(propose(size, rng)).points
        above = one_each(log_weight(points), size, "log_weight")
        excess = above - one_each(log_proposal(points), size, "log_proposal") - bound
        if not excess.max() <= 1e-9:
            raise InputError(
                f"log_bound is too low: at {points[excess.argmax()]} it must be at least "
                f"{bound + excess.max():.6g}. Raise it, or the draws would be biased."
            )
        return points, excess

    return Draws(accepted(attempt, whole(n, "n"), generator(rng)))


def accepted(
    attempt: Callable[[int, np.random.Generator], tuple[Array, Array]],
    n: int,
    rng: np.random.Generator,
) -> Array:
    """Return n points, where ``attempt`` gives candidates and their log chance of acceptance."""
    kept, count, tried = [], 0, 0
    while count < n:
        if tried * LEAST_RATE > count + 50:
            raise SamplingError(
                f"Only {count:,} of {tried:,} proposals were accepted. Lower the bound, propose "
                "from a closer density, or use metropolis_hastings."
            )
        size = int(min(1.1 * (n - count) * (tried + 1) / (count + 1) + 16, 1 << 15))
        points, log_chance = attempt(size, rng)
        kept.append(points[-rng.standard_exponential(size) < log_chance])
        count, tried = count + len(kept[-1]), tried + size
    return np.concatenate(kept)[:n]
