"""A quantile's estimate, from that of the chance at which a rising function is inverted.

This is Woodruff's interval (1952): the inverse of the chance's own interval. No density is
estimated, so it also holds at an atom.
"""

from collections.abc import Callable

from elmcvx.inference.estimates import NORMAL_95, Estimate, Monotone

SURE_BAND = 4.0
"""An atom is taken for the exact quantile only if it holds this many errors of the chance."""


def woodruff_estimate(inverse: Callable[[float], float], chance: Estimate) -> Estimate:
    """Return the inverse at a chance, with a standard error that spans its interval."""

    def band(errors: float) -> list[float]:
        return [inverse(chance.value + side * errors * chance.std_error) for side in (-1, 1)]

    value, (low, high) = inverse(chance.value), band(NORMAL_95)
    if low < value < high:
        error = (high - low) / (2 * NORMAL_95)
    elif low < high:  # The value is an atom at one end, and the error must reach the other.
        error = (high - low) / NORMAL_95
    else:
        low, high = band(SURE_BAND)
        error = max(high - value, value - low) / (SURE_BAND - 1) if low < high else 0.0
    return Monotone(value, error, chance.dof, inner=chance, path=inverse)
