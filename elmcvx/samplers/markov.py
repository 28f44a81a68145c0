"""Metropolis–Hastings and Gibbs for any density, with all chains advancing at once."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import floats, generator, one_of, whole
from elmcvx.arrays import Array, Seed
from elmcvx.errors import InputError
from elmcvx.samplers.draws import Draws, one_each


def run_chains(advance: Callable[[Array], Array], state: Array, steps: int, burn_in: int) -> Draws:
    """Apply ``advance`` repeatedly, and keep the ``steps`` states that follow the burn-in."""
    kept = np.empty((whole(steps, "The number of steps"), *state.shape))
    for step in range(-whole(burn_in, "burn_in", 0), len(kept)):
        state = advance(state)
        if step >= 0:
            kept[step] = state
    return Draws.from_steps(kept)


def _starts(starts: ArrayLike, dimensions: tuple[int, ...]) -> Array:
    state = floats(starts, "starts").copy()
    if state.ndim not in dimensions or not state.size or not np.isfinite(state).all():
        raise InputError(
            f"starts has shape {state.shape}; give finite numbers, one row for each chain."
        )
    return state


def metropolis_hastings(
    log_weight: Callable[[Array], ArrayLike],
    starts: ArrayLike,
    steps: int,
    rng: Seed,
    *,
    scale: ArrayLike = 1.0,
    propose: Callable[[Array, np.random.Generator], ArrayLike] | None = None,
    log_proposal: Callable[[Array, Array], ArrayLike] | None = None,
    burn_in: int = 0,
) -> Draws:
    """Run one chain from each row of ``starts``, with stationary density ∝ exp(``log_weight``).

    By default a move is a Gaussian step of size ``scale``. Otherwise ``propose(points, rng)`` makes
    the moves, and ``log_proposal(to, start)`` gives their log-density unless they are symmetric.

    Parameters
    ----------
    log_weight : callable
        Maps a row for each chain to the log of the unnormalised density.
    starts : array
        One row for each chain.
    steps : int
        The steps of each chain that are kept.
    rng : seed or Generator
        The source of randomness.
    scale : float or array
        The standard deviation of the default step.
    propose, log_proposal : callable, optional
        A move of your own, and its log-density.
    burn_in : int
        The steps to make first, and leave out.

    Returns
    -------
    Draws
        The points, with a label for each one's chain.
    """
    state, random = _starts(starts, (1, 2)), generator(rng)
    size, widths = len(state), floats(scale, "scale")
    if not np.all((widths > 0) & np.isfinite(widths)) or (log_proposal and not propose):
        raise InputError("Give a positive scale, or propose with or without its log_proposal.")
    current = one_each(log_weight(state), size, "log_weight").copy()
    if not np.isfinite(current).all():
        chain = np.isfinite(current).argmin()
        raise InputError(
            f"Chain {chain} starts where log_weight is {current[chain]}; move its start."
        )

    def advance(state: Array) -> Array:
        if propose is None:
            moved = state + widths * random.standard_normal(state.shape)
        elif (moved := floats(propose(state.copy(), random), "A move")).shape != state.shape:
            raise InputError(f"propose returned shape {moved.shape}; it must keep {state.shape}.")
        new = one_each(log_weight(moved), size, "log_weight")
        gain = new - current
        if log_proposal is not None:
            gain += one_each(log_proposal(state, moved), size, "log_proposal")
            gain -= one_each(log_proposal(moved, state), size, "log_proposal")
        take = -random.standard_exponential(size) < gain
        state[take], current[take] = moved[take], new[take]
        return state

    return run_chains(advance, state, steps, burn_in)


def gibbs(
    conditional: Callable[[int, Array, np.random.Generator], ArrayLike],
    starts: ArrayLike,
    sweeps: int,
    rng: Seed,
    *,
    scan: str = "systematic",
    burn_in: int = 0,
) -> Draws:
    """Run one Gibbs chain from each row of ``starts``, shape (chains, d).

    ``conditional(i, points, rng)`` redraws coordinate i of each row, given the others. A sweep is d
    updates: in order for a "systematic" scan, and chosen by each chain for a "random" one.

    Parameters
    ----------
    conditional : callable
        Returns a new value of one coordinate for each chain.
    starts : array
        One row for each chain.
    sweeps : int
        The sweeps of each chain that are kept.
    rng : seed or Generator
        The source of randomness.
    scan : {"systematic", "random"}
        The order of the updates.
    burn_in : int
        The sweeps to make first, and leave out.

    Returns
    -------
    Draws
        The points, with a label for each one's chain.
    """
    state, random = _starts(starts, (2,)), generator(rng)
    in_order = one_of(scan, ("systematic", "random"), "scan") == "systematic"
    (size, d) = state.shape

    def advance(state: Array) -> Array:
        for turn in range(d):
            chosen = np.full(size, turn) if in_order else random.integers(d, size=size)
            for i in np.unique(chosen).tolist():
                rows = np.flatnonzero(chosen == i)
                values = Draws.of(conditional(i, state[rows], random)).points
                state[rows, i] = one_each(values, len(rows), "conditional")
        return state

    return run_chains(advance, state, sweeps, burn_in)
