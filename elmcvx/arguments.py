"""The one door for what users pass and what their functions return, worded alike everywhere."""

import math
import sys
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from elmcvx.arrays import Array, Seed
from elmcvx.errors import ElmWarning, InputError, emit
from elmcvx.labels import rows_in_one_order, suggestion


def _has_mask(values: Any) -> bool:
    if isinstance(values, np.ndarray):
        return np.ma.is_masked(values) or (values.dtype == object and _has_mask([*values.flat]))
    if not isinstance(values, Sequence) or isinstance(values, str | bytes | range):
        return False
    nested = any(issubclass(kind, np.ndarray | Sequence) for kind in set(map(type, values)))
    return nested and any(map(_has_mask, values))


def unmasked(values: Any, what: str) -> Array:
    """Return ``values`` as an array. NumPy would drop a mask, and use whatever lay beneath it."""
    if _has_mask(values):
        raise InputError(
            f"{what} has masked entries; say what they stand for with .filled(value). For the log "
            "of a zero weight that is .filled(-np.inf)."
        )
    values = rows_in_one_order(values, what)
    try:
        return np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a rectangular array of numbers ({error}).") from error


def numeric(values: Any, what: str) -> Array:
    """Return ``values`` as an array of real numbers, without copying where possible."""
    array = unmasked(values, what)
    try:
        array = array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be a rectangular array of real numbers ({error})."
        ) from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, but has dtype {array.dtype}.")
    return array


def floats(values: Any, what: str) -> Array:
    """Return ``values`` in float64. It may be the caller's own array: do not write to it."""
    return numeric(values, what).astype(np.float64, copy=False)


def doubt_a_mask(log_weights: Array, what: str) -> None:
    """Warn of log-weights that are all 0 or 1, which are almost always an indicator itself."""
    some = log_weights[..., :: 1 + log_weights.shape[-1] // 16]  # Enough to clear most at once.
    is_binary = all(((part == 0) | (part == 1)).all() for part in (some, log_weights))
    if is_binary and 0 < np.count_nonzero(log_weights) < log_weights.size:
        message = (
            f"{what} holds only 0 and 1, like a mask, but is read as logs: a 0 is a weight of "
            "1. To keep a density only where a mask holds, pass np.where(mask, log_w, -np.inf)."
        )
        emit([ElmWarning(message, "weights")])


def real(value: Any, what: str) -> float:
    """Return ``value`` as a float, refusing NaN and anything that is not one number."""
    if isinstance(value, np.ndarray) and value.ndim == 0 and not np.ma.is_masked(value):
        value = value.item()
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{what} is beyond the range of a float.")
    if not isinstance(value, Real) or math.isnan(value):
        raise InputError(f"{what} must be a real number, not {value!r}.")
    return float(value)


def whole(value: Any, what: str, least: int = 1) -> int:
    """Return ``value`` as an int. Whole floats such as 1e6 are welcome."""
    number = real(value, what)
    if isinstance(value, bool) or not number.is_integer() or number < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(number)


def fraction(value: Any, what: str) -> float:
    """Return ``value`` as a float strictly between 0 and 1."""
    number = real(value, what)
    if not 0 < number < 1:
        raise InputError(f"{what} must be a fraction between 0 and 1, not {value!r}.")
    return number


def generator(seed: Seed) -> np.random.Generator:
    """Return ``numpy.random.default_rng(seed)``, with our error if the seed is refused."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be a non-negative integer, a numpy Generator or None, not {seed!r}."
        ) from error


def streams(rng: np.random.Generator, count: int) -> list[np.random.SeedSequence]:
    """Return one independent seed for each of ``count`` tasks, wherever they come to run."""
    return np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(count)


def one_of(value: Any, choices: Iterable[str], what: str) -> str:
    """Return ``value`` if it is among ``choices``."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"Unknown {what} {value!r}. {suggestion(value, options)}")
    return value
