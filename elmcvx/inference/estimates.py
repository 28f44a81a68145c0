"""A number with its error bar, and a vector of them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit

from elmcvx.arguments import floats, fraction
from elmcvx.arrays import Array
from elmcvx.display.numbers import to_error
from elmcvx.errors import InputError

FAR = 1e4
"""An interval with no end is followed this far, where a function of log ℓ has its limit."""


class Scalable:
    """Multiplying by a number, and adding one, as a change of units does."""

    __array_ufunc__ = None  # So that a NumPy number on the left leaves the arithmetic to us.

    def _mapped(self, scale: Any, shift: Any) -> Any:
        raise NotImplementedError

    def __mul__(self, other: Any) -> Self:
        return self._mapped(_plain(other), 0.0)

    def __truediv__(self, other: Any) -> Self:
        return self._mapped(1 / _plain(other), 0.0)

    def __add__(self, other: Any) -> Self:
        return self._mapped(1.0, _plain(other))

    def __sub__(self, other: Any) -> Self:
        return self._mapped(1.0, -_plain(other))

    def __rsub__(self, other: Any) -> Self:
        return self._mapped(-1.0, _plain(other))

    def __neg__(self) -> Self:
        return self._mapped(-1.0, 0.0)

    __rmul__, __radd__ = __mul__, __add__


def _plain(other: Any) -> Any:
    if isinstance(other, Scalable):
        raise InputError(
            "Two estimates may be correlated, so they do not combine. Write the whole as one term, "
            "and give that to fit.estimate."
        )
    return float(other) if isinstance(other, Real) else floats(other, "A factor or a shift")


@dataclass(frozen=True, repr=False)
class Estimate(Scalable):
    """An estimate and its standard error. It can be scaled, shifted, and formatted as a float is.

    Attributes
    ----------
    value, std_error : float
    dof : float
        The degrees of freedom of the standard error: few chains give few.
    limits : (float, float)
        The range that the constraints allow.
    """

    value: float
    std_error: float
    dof: float = math.inf
    limits: tuple[float, float] = (-math.inf, math.inf)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return Student's interval, cut off at the limits."""
        quantile = float(stdtrit(min(self.dof, 1e9), (1 + fraction(level, "level")) / 2))
        if math.isinf(self.std_error):
            return self.limits
        half = quantile * self.std_error
        return max(self.value - half, self.limits[0]), min(self.value + half, self.limits[1])

    def _mapped(self, scale: Any, shift: Any) -> "Estimate":
        if np.size(scale) != 1 or np.size(shift) != 1:
            raise InputError("One estimate is scaled or shifted by one number.")
        line = Line(np.ravel(scale)[0].item(), np.ravel(shift)[0].item())
        error = abs(line.scale) * self.std_error if line.scale else 0.0
        low, high = sorted(map(line, self.limits))
        return Mapped(line(self.value), error, self.dof, (low, high), inner=self, path=line)

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        error = format(self.std_error, spec.replace("+", "")) if spec else ""
        return f"{self.value:{spec}} ± {error.strip()}" if spec else repr(self)

    def __repr__(self) -> str:
        return f"{to_error(self.value, self.std_error, 7)} ± {self.std_error:.2g}"


@dataclass(frozen=True, repr=False, kw_only=True)
class Ranged(Estimate):
    """An estimate that narrow inequalities bear on. Its interval is the shorter of two.

    One is that of ``released``, which ignores them. The other is that of ``held``, which takes them
    as equalities, widened by the most that they let the truth ``drift`` down and up.
    """

    released: Estimate
    held: Estimate
    drift: tuple[float, float]

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        low, high = self.held.interval(level)
        both = self.released.interval(level), (low + self.drift[0], high + self.drift[1])
        low, high = min(both, key=lambda ends: ends[1] - ends[0])
        return max(low, self.limits[0]), min(high, self.limits[1])


@dataclass(frozen=True)
class Line:
    scale: float
    shift: float

    def __call__(self, value: float) -> float:
        return self.shift + (self.scale * value if self.scale else 0.0)


@dataclass(frozen=True, repr=False, kw_only=True)
class Mapped(Estimate):
    """A function of another estimate. Its interval is all that ``path`` makes of the other's."""

    inner: Estimate
    path: Callable[[float], float]

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        ends = self.inner.interval(level)
        if isinstance(self.path, Line):
            low, high = sorted(map(self.path, ends))
            return max(low, self.limits[0]), min(high, self.limits[1])
        low, high = np.clip(ends, -FAR, FAR)
        places = np.union1d(np.linspace(low, high, 17), [self.inner.value])
        return self._extreme(places, 1.0), -self._extreme(places, -1.0)

    def _extreme(self, places: Array, sign: float) -> float:
        """Return the least of sign · path. It lies inside if the path turns, as a square does."""

        def height(place: float) -> float:
            return math.inf if math.isnan(value := sign * self.path(float(place))) else value

        heights = [*map(height, places)]
        if 0 < (k := int(np.argmin(heights))) < len(places) - 1:
            around = places[[k - 1, k + 1]]
            tolerance = {"xatol": 1e-9 * np.ptp(places)}
            with np.errstate(all="ignore"):
                heights.append(minimize_scalar(height, bounds=around, options=tolerance).fun)
        return float(min(heights))


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Scalable):
    """A vector of estimates. ``value`` and ``std_error`` are arrays, and indexing gives one."""

    _each: tuple[Estimate, ...]
    covariance: Array

    @property
    def value(self) -> Array:
        return np.array([estimate.value for estimate in self._each])

    @property
    def std_error(self) -> Array:
        return np.array([estimate.std_error for estimate in self._each])

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and the upper ends of each entry's own interval."""
        low, high = np.transpose([estimate.interval(level) for estimate in self._each])
        return low, high

    def _mapped(self, scale: Any, shift: Any) -> "Estimates":
        if {np.shape(scale), np.shape(shift)} - {(), (len(self),)}:
            raise InputError(f"A vector of {len(self)} needs one number, or one for each.")
        scales, shifts = (np.broadcast_to(values, len(self)) for values in (scale, shift))
        each = (e._mapped(a, b) for e, a, b in zip(self._each, scales, shifts))
        return Estimates(tuple(each), self.covariance * scales * scales[:, None])

    def __len__(self) -> int:
        return len(self._each)

    def __iter__(self) -> Iterator[Estimate]:
        return iter(self._each)

    def __getitem__(self, key: Any) -> Any:
        rows = np.arange(len(self))[key]
        if not rows.ndim:
            return self._each[rows]
        return Estimates(tuple(self._each[k] for k in rows), self.covariance[np.ix_(rows, rows)])

    def __format__(self, spec: str) -> str:
        return f"[{', '.join(format(estimate, spec) for estimate in self._each)}]"

    def __repr__(self) -> str:
        return format(self, "")
