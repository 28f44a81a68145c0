"""The algebra beneath the terms: linear forms in log ℓ, and signed sums of their exponentials."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arrays import Array, Name

CANCELLED = 1e-13
"""Like terms of opposite sign whose logs are this close leave nothing but rounding."""


@dataclass(frozen=True, eq=False)
class MeanOf:
    """The key of a mean in a form: a value for each draw, or a function of a scheme's points."""

    values: Array | Callable[[Array], ArrayLike]
    density: Name
    symbol: str = "h"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MeanOf) or self.density != other.density:
            return False
        if callable(self.values) or callable(other.values):
            return self.values is other.values
        return np.array_equal(self.values, other.values, equal_nan=True)

    def __hash__(self) -> int:
        return hash(self.density)


@dataclass(frozen=True)
class LinearForm:
    """constant + Σ coefficient · log ℓ[name]. A ``MeanOf`` in place of a name stands for itself."""

    terms: tuple[tuple[Name, float], ...] = ()
    constant: float = 0.0

    @classmethod
    def total(cls, forms: Iterable[tuple[float, "LinearForm"]]) -> "LinearForm":
        merged: dict[Name, float] = {}
        constant = 0.0
        for times, form in forms:
            constant += times * form.constant
            for name, coefficient in form.terms:
                merged[name] = merged.get(name, 0.0) + times * coefficient
        return cls(tuple((name, value) for name, value in merged.items() if value != 0), constant)

    def plus(self, other: "LinearForm", times: float = 1.0) -> "LinearForm":
        """Return self + times · other."""
        return self.total([(1.0, self), (times, other)])


Signed = tuple[tuple[float, LinearForm], ...]
"""Σ sign · exp(form). The sizes stay in logs, so that a sum works at 1e-400."""
ONE: Signed = ((1.0, LinearForm()),)


def collected(terms: Iterable[tuple[float, LinearForm]]) -> Signed:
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
    return collected((sign * s * t, a.plus(b)) for s, a in first for t, b in second)
