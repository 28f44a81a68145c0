"""The unknowns, linear forms in them, and signed sums of those forms' exponentials.

An unknown is found by its *key*: a density's name for its log ℓ, a ``MeanOf``, or an ``Own``.
"""

import math
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arrays import Array, Name

CANCELLED = 1e-13
"""Like terms of opposite sign whose logs are this close leave nothing but rounding."""


@dataclass(frozen=True, eq=False)
class MeanOf:
    """The key of a mean: a value for each draw, or a function of a scheme's points or an unknown.

    In a network, ``part`` says whose draws they are. ``labels`` are any that the values had, and
    ``column`` is any that they had as a column of a frame.
    """

    values: Array | Callable[[Array], ArrayLike]
    density: Name
    symbol: str = "h"
    part: Name = None
    labels: Any = None
    column: Name = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MeanOf) or (self.density, self.part) != (
            other.density,
            other.part,
        ):
            return False
        if callable(self.values) or callable(other.values):
            return self.values is other.values
        if not (
            self.labels is None or other.labels is None or _are_alike(self.labels, other.labels)
        ):
            return False
        return self.values is other.values or np.array_equal(
            self.values, other.values, equal_nan=True
        )

    @cached_property
    def _checksum(self) -> int:
        """Of a few values, so that many means under one density are quick to tell apart."""
        if callable(self.values):
            return 0
        some = np.ravel(self.values)[:: 1 + self.values.size // 256]
        return zlib.crc32((np.nan_to_num(some) + 0.0).tobytes())

    def __hash__(self) -> int:
        return hash((self.density, self._checksum))


def _are_alike(first: Any, second: Any) -> bool:
    return first is second or np.array_equal(np.asarray(first, object), np.asarray(second, object))


@dataclass(frozen=True)
class Own:
    """The key of one entry of a CVXPY variable, given by its id. Entries go column by column."""

    variable: int
    entry: int = 0
    symbol: str = field(default="", compare=False)


SHIFT = Own(-1)
"""The c in z = log λ − log ℓ + c."""


def keys_of_variable(variable: Any) -> tuple[Own, ...]:
    indices = (str([*index[::-1]]) if index else "" for index in np.ndindex(variable.shape[::-1]))
    return tuple(Own(variable.id, k, variable.name() + index) for k, index in enumerate(indices))


def is_density(key: Name) -> bool:
    return not isinstance(key, MeanOf | Own)


@dataclass(frozen=True)
class LinearForm:
    """constant + Σ coefficient · unknown, over the pairs (key, coefficient) in ``terms``."""

    terms: tuple[tuple[Name, float], ...] = ()
    constant: float = 0.0

    @classmethod
    def of(cls, key: Name) -> "LinearForm":
        return cls(((key, 1.0),))

    @classmethod
    def total(cls, forms: Iterable[tuple[float, "LinearForm"]]) -> "LinearForm":
        """Return Σ times · form."""
        merged: dict[Name, float] = {}
        constant = 0.0
        for times, form in forms:
            constant += times * form.constant
            for key, coefficient in form.terms:
                merged[key] = merged.get(key, 0.0) + times * coefficient
        return cls(tuple((key, value) for key, value in merged.items() if value != 0), constant)

    def plus(self, other: "LinearForm", times: float = 1.0) -> "LinearForm":
        """Return self + times · other."""
        return self.total([(1.0, self), (times, other)])

    def scaled(self, times: float) -> "LinearForm":
        return self.total([(times, self)])


Signed = tuple[tuple[float, LinearForm], ...]
"""Σ sign · exp(form). The sizes stay in logs, so that a sum works at 1e-400."""

ONE: Signed = ((1.0, LinearForm()),)


def collect_terms(terms: Iterable[tuple[float, LinearForm]]) -> Signed:
    """Add up like terms."""
    merged: dict[frozenset[tuple[Name, float]], tuple[float, LinearForm]] = {}
    for sign, form in terms:
        if (key := frozenset(form.terms)) not in merged:
            merged[key] = sign, form
            continue
        other_sign, other = merged.pop(key)
        top = max(form.constant, other.constant)
        total = sign * math.exp(form.constant - top) + other_sign * math.exp(other.constant - top)
        if abs(total) > CANCELLED:
            size = top + math.log(abs(total))
            merged[key] = math.copysign(1.0, total), LinearForm(form.terms, size)
    return tuple(merged.values())


def times(first: Signed, second: Signed, sign: float = 1.0) -> Signed:
    return collect_terms((sign * s * t, a.plus(b)) for s, a in first for t, b in second)


def is_positive(terms: Signed) -> bool:
    return bool(terms) and all(sign > 0 for sign, _ in terms)
