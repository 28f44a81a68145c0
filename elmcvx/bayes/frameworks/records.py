"""The log-density that a sampler recorded at its draws, which shows whose draws they are."""

from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import InputError

CHECKED = 32
"""The number of draws at which the record is compared."""

LEAST_GAP, RELATIVE_GAP = 1e-3, 1e-6
"""A sampler may have worked in single precision, whose sums are good to about 1e-6 of their size.
A gap below 1e-3 would change the log evidence by less than its usual error."""


def recorded_in(fit: Any, shape: tuple[int, ...]) -> Array | None:
    """Return the log-densities in a fit's ``sample_stats``, if it has one for each draw."""
    stats = getattr(fit, "sample_stats", None)
    for name in ("lp", "logp"):
        if stats is not None and name in stats and stats[name].shape[:2] == shape:
            values = stats[name].transpose("chain", "draw", ...).to_numpy()
            # With several step methods, only the last has seen the draw as it was stored.
            return values.reshape(*shape, -1)[..., -1]
    return None


def spaced(count: int) -> Array:
    """Return the places of a few evenly spaced draws."""
    return np.linspace(0, count - 1, min(count, CHECKED)).astype(int)


def require_match(ours: Array, recorded: Array, cause: str) -> None:
    """Refuse a model whose log-density at the draws is not the one that the sampler recorded.

    Some converters store the potential energy without turning its sign, so either sign will do.
    """
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs([ours - recorded, ours + recorded]), nan=np.inf)
    gap = float(np.quantile(gaps, 0.75, axis=1, method="lower").min())
    if gap > LEAST_GAP + RELATIVE_GAP * np.abs(recorded).max():
        raise InputError(
            f"These draws are not from this model: its log-density at them is {gap:.3g} away from "
            f"what the sampler recorded. {cause}"
        )
