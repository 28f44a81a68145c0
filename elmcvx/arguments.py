"""Checks on scalar arguments, worded the same way everywhere."""

import difflib
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from elmcvx.arrays import Seed
from elmcvx.errors import InputError


def real(value: Any, what: str) -> float:
    """Return ``value`` as a float, refusing NaN and anything that is not one number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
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


def suggestion(given: object, choices: Iterable[object]) -> str:
    """Return a sentence that lists ``choices`` and points to the nearest one."""
    options = list(choices)
    by_text = {str(option).lower(): option for option in options}
    nearest = difflib.get_close_matches(str(given).lower(), by_text, n=1)
    hint = f"Did you mean {by_text[nearest[0]]!r}? " if nearest else ""
    listed = ", ".join(map(repr, options[:12])) + (", …" if len(options) > 12 else "")
    return f"{hint}The choices are {listed}."


def one_of(value: Any, choices: Iterable[str], what: str) -> str:
    """Return ``value`` if it is among ``choices``."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"Unknown {what} {value!r}. {suggestion(value, options)}")
    return value
