"""Posterior draws in the shapes that samplers leave them in."""

from typing import Any

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning, InputError
from elmcvx.noise.chains import autocorrelation_time, lagged_products
from elmcvx.samplers.draws import Draws

LEAST_POSTERIOR_DRAWS = 100
CLEARLY_MORE = 0.2
"""By how much one autocorrelation must exceed another to show which way the steps run."""
MOST_WALKERS = 2_048

MOST_PARAMETERS = 1_000
"""The references hold dense d × d matrices, and beyond this no sample of usual size fits them."""

STUCK = 0.1
"""A chain that moves this seldom, beside the median chain, is stuck."""


def as_chains(draws: Any, is_ordered: bool = True) -> Array:
    """Return the draws with shape (chains, draws, d). Draws in no order keep their places."""
    is_sampler, draws = hasattr(draws, "get_chain"), _of_one_length(draws)
    try:
        array = floats(draws.get_chain() if is_sampler else draws, "draws")
    except AttributeError as error:
        raise InputError(f"The sampler has no draws yet: {error}") from error
    if array.ndim not in (1, 2, 3) or not np.isfinite(array).all():
        raise InputError(
            f"draws has shape {array.shape}. Give finite numbers, as (draws, d) for one chain or "
            "(chains, draws, d), or give an emcee sampler."
        )
    array = array[:, None] if array.ndim == 1 else array
    count, d = array[..., 0].size, array.shape[-1]
    if count > d > MOST_PARAMETERS:
        raise InputError(
            f"draws has {d:,} parameters, and the limit is {MOST_PARAMETERS:,}. Integrate some out "
            "of log_density, as latent normal ones can be."
        )
    if count < max(LEAST_POSTERIOR_DRAWS, 5 * d):
        raise InputError(
            f"draws has shape {array.shape}: {count} draws of {d} parameters. Give at least "
            f"{max(LEAST_POSTERIOR_DRAWS, 5 * d)}, with the parameters along the last axis."
        )
    if (is_wrong := np.ptp(array.reshape(-1, d), axis=0) == 0).any():
        column = int(is_wrong.argmax())
        raise InputError(f"Parameter {column} never varies, so it has no density. Leave it out.")
    if not is_ordered:
        return array if array.ndim == 3 else array[None]
    if array.ndim == 2:
        return _unwoven(array)
    if is_sampler:
        return array.swapaxes(0, 1)
    if len(array) >= 20 and _correlation(array) > _correlation(array.swapaxes(0, 1)) + CLEARLY_MORE:
        raise InputError(
            f"draws has shape {array.shape}, and its steps run along the first axis, as in emcee's "
            "(steps, walkers, d). Pass draws.swapaxes(0, 1), or the sampler itself."
        )
    return array


def _of_one_length(draws: Any) -> Any:
    """Cut chains of unequal length to the last steps of each, keeping as many draws as can be."""
    if isinstance(draws, Draws):
        if draws.chains is None:
            return draws.points
        draws = [draws.points[draws.chains == label] for label in np.unique(draws.chains)]
    elif not isinstance(draws, list | tuple) or len({np.shape(own)[:1] for own in draws}) < 2:
        return draws
    lengths = np.sort([np.shape(chain)[0] if np.ndim(chain) else 0 for chain in draws])
    if not lengths[0]:
        return draws
    length = int(lengths[np.argmax(lengths * np.arange(len(lengths), 0, -1))])
    return [np.reshape(c[-length:], (length, -1)) for c in draws if len(c) >= length]


def moving(chains: Array) -> tuple[Array, tuple[ElmWarning, ...]]:
    """Leave out any chain that is stuck at a point, with a warning that names it."""
    moves = np.diff(chains, axis=1).any(axis=2).sum(axis=1)
    if chains.shape[1] >= 5 and np.median(moves) == 0:
        raise InputError("Most of the chains never move. Tune the sampler, and draw again.")
    # A short chain can stand still by chance.
    is_stuck = (moves < STUCK * np.median(moves)) & (np.median(moves) >= 20)
    if not is_stuck.any():
        return chains, ()
    message = (
        f"Chains {np.flatnonzero(is_stuck).tolist()}, or walkers, are stuck at a point and were "
        "left out. If they sit in a mode of their own, its mass may be missing."
    )
    return chains[~is_stuck], (ElmWarning(message, "mixing"),)


def _ranks(array: Array) -> Array:
    """Return standardised ranks of each parameter, which no heavy tail can upset."""
    flat = array.reshape(-1, array.shape[-1])
    ranks = np.transpose([np.searchsorted(np.sort(column), column) for column in flat.T])
    return ((ranks - ranks.mean(axis=0)) / ranks.std(axis=0)).reshape(array.shape)


def _correlation(array: Array) -> float:
    """Return the mean correlation of neighbours along the first axis, within each series."""
    series = _ranks(array)
    series -= series.mean(axis=0)
    return float((series[1:] * series[:-1]).sum() / max(np.square(series).sum(), 1e-300))


def _unwoven(flat: Array) -> Array:
    """Return one chain, or the walkers that emcee's ``flat=True`` has woven into one."""
    most = min(len(flat) // 10, MOST_WALKERS)
    lags = lagged_products(_ranks(flat), most + 1)[1:].mean(axis=1) / len(flat)
    walkers = int(lags.argmax()) + 1
    if lags.max() < lags[0] + CLEARLY_MORE + 4 / np.sqrt(flat.size):
        return flat[None]
    return flat[len(flat) % walkers :].reshape(-1, walkers, flat.shape[1]).swapaxes(0, 1)


def autocorrelation_times_of(chains: Array) -> Array:
    """Return each parameter's autocorrelation time, from its ranks."""
    if chains.shape[1] < 4:
        return np.ones(chains.shape[-1])
    return autocorrelation_time(_ranks(chains).reshape(-1, chains.shape[-1]))
