"""A number with its error bar, and a vector of them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize_scalar
from scipy.special import log_expit, ndtr, ndtri, stdtrit

from elmcvx.arguments import floats, fraction
from elmcvx.arrays import Array
from elmcvx.display.frames import frame
from elmcvx.display.numbers import to_error
from elmcvx.errors import InputError
from elmcvx.labels import by_entry

ENDLESS = 1e4
"""An interval with no end is followed this far, where a function has its limit. A path is measured
in log ℓ and in the spread of each mean's values, and never in the user's units."""

NORMAL_95 = float(ndtri(0.975))
"""The standard errors on each side of a normal 95% interval."""

BAND_DRAWS = 20_000
"""The simulated errors that set a band's width, which they give to about 0.5%."""


class Scalable:
    """Multiplying by a number, and adding one, as a change of units does."""

    __array_ufunc__ = None  # So that a NumPy number on the left leaves the arithmetic to us.
    __pandas_priority__ = 5_000  # And so that a Series does.
    _namings: Sequence[Sequence[Any]] = ()

    def _affine_image(self, scale: Any, shift: Any) -> Any:
        raise NotImplementedError

    def _plain(self, other: Any) -> Any:
        if isinstance(other, Scalable):
            raise InputError(
                "Two estimates may be correlated, so they do not combine. Write the whole as one "
                "term, and give that to fit.estimate."
            )
        what = "A factor or a shift"
        return floats(by_entry(other, self._namings, what), what)

    def __mul__(self, other: Any) -> Self:
        return self._affine_image(self._plain(other), 0.0)

    def __truediv__(self, other: Any) -> Self:
        return self._affine_image(1 / self._plain(other), 0.0)

    def __add__(self, other: Any) -> Self:
        return self._affine_image(1.0, self._plain(other))

    def __sub__(self, other: Any) -> Self:
        return self._affine_image(1.0, -self._plain(other))

    def __rsub__(self, other: Any) -> Self:
        return self._affine_image(-1.0, self._plain(other))

    def __neg__(self) -> Self:
        return self._affine_image(-1.0, 0.0)

    __rmul__, __radd__ = __mul__, __add__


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
    offset : float
        How far from the value the estimate would be without the inequalities.
    """

    value: float
    std_error: float
    dof: float = math.inf
    limits: tuple[float, float] = (-math.inf, math.inf)
    offset: float = 0.0

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the interval without the bounds, cut to what they allow, and holding the value.

        Active bounds bias the value, by several errors if they are many. The estimate without them
        has no such bias, and cutting its interval loses no point that could be true.
        """
        low, high = self.uncut(level)
        low, high = max(low, self.limits[0]), min(high, self.limits[1])
        return min(low, self.value), max(high, self.value)

    def uncut(self, level: float) -> tuple[float, float]:
        """Return Student's interval."""
        quantile = float(stdtrit(min(self.dof, 1e9), (1 + fraction(level, "level")) / 2))
        if math.isinf(self.std_error):
            return -math.inf, math.inf
        half, centre = quantile * self.std_error, self.value + self.offset
        return centre - half, centre + half

    def _affine_image(self, scale: Any, shift: Any) -> "Estimate":
        if np.size(scale) != 1 or np.size(shift) != 1:
            raise InputError("One estimate is scaled or shifted by one number.")
        line = Line(np.ravel(scale)[0].item(), np.ravel(shift)[0].item())
        error = abs(line.scale) * self.std_error if line.scale else 0.0
        low, high = sorted(map(line, self.limits))
        return Monotone(line(self.value), error, self.dof, (low, high), inner=self, path=line)

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        error = format(self.std_error, spec.replace("+", "")) if spec else ""
        return f"{self.value:{spec}} ± {error.strip()}" if spec else repr(self)

    def __repr__(self) -> str:
        return f"{to_error(self.value, self.std_error, 7)} ± {self.std_error:.2g}"


@dataclass(frozen=True, repr=False, kw_only=True)
class Ranged(Estimate):
    """An estimate whose error narrow inequalities reduce. Its interval is the shorter of two.

    One is that of ``released``, which ignores them. The other is that of ``held``, which takes them
    as equalities, widened by the most that they let the truth ``drift`` down and up.
    """

    released: Estimate
    held: Estimate
    drift: tuple[float, float]

    def uncut(self, level: float) -> tuple[float, float]:
        low, high = self.held.uncut(level)
        both = self.released.uncut(level), (low + self.drift[0], high + self.drift[1])
        return min(both, key=lambda ends: ends[1] - ends[0])


@dataclass(frozen=True, repr=False, kw_only=True)
class Opened(Estimate):
    """An estimate that may be too low by its ``reach``, beyond what its ``own`` error allows."""

    own: Estimate
    reach: float

    def uncut(self, level: float) -> tuple[float, float]:
        low, high = self.own.uncut(level)
        return low, high + self.reach


def open_upwards(estimate: Estimate, reach: float) -> Estimate:
    """Return the estimate with its interval opened upwards, and an error that spans that side."""
    if not reach:
        return estimate
    error = estimate.std_error + reach / NORMAL_95
    return Opened(estimate.value, error, estimate.dof, estimate.limits, own=estimate, reach=reach)


def at_least(estimate: Estimate) -> str:
    """Return the words that a summary puts before the value."""
    return "at least " if isinstance(estimate, Opened) else ""


@dataclass(frozen=True, repr=False, kw_only=True)
class LogChance(Estimate):
    """The log of a chance p, whose interval is that of the relative ``change`` in log p / (1 − p).

    The logit follows the skew of a small count, and never leaves (0, 1).
    """

    change: Estimate

    @classmethod
    def of(cls, log_chance: float, change: Estimate) -> "LogChance":
        low, high = (math.log1p(t) if t > -1 else -math.inf for t in change.limits)
        limits = log_chance + low, min(log_chance + high, 0.0)
        return cls(log_chance, change.std_error, change.dof, limits, change=change)

    def uncut(self, level: float) -> tuple[float, float]:
        # Where 1 − p is no more than its own error, that error sets the scale.
        rest = max(-math.expm1(self.value), min(self.std_error, 0.5), 1e-300)
        logits = self.value - math.log(rest) + np.divide(self.change.uncut(level), rest)
        low, high = log_expit(logits).tolist()
        return low, high


def chance_within(ends: tuple[float, float], value: float, change: Estimate) -> Estimate:
    """Return the mean of values that take only two ``ends``, given its ``change``, as a chance."""
    low, high = ends
    if not low < value < high:
        return change + value
    chance = LogChance.of(math.log((value - low) / (high - low)), change / (value - low))
    error = math.exp(chance.value) * chance.std_error
    found = Monotone(math.exp(chance.value), error, chance.dof, inner=chance, path=math.exp)
    return replace(found * (high - low) + low, value=value)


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
        low, high = np.nan_to_num(ends, neginf=-ENDLESS, posinf=ENDLESS)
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


@dataclass(frozen=True, repr=False, kw_only=True)
class Monotone(Mapped):
    """The same for a path that never turns, so that the ends of an interval go to its ends."""

    def uncut(self, level: float) -> tuple[float, float]:
        low, high = sorted(map(self.path, self.inner.uncut(level)))
        return low, high

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        low, high = sorted(map(self.path, self.inner.interval(level)))
        return max(low, self.limits[0]), min(high, self.limits[1])


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Scalable):
    """A vector of estimates. ``value`` and ``std_error`` are arrays, and indexing gives one.

    It keeps the correlations, since a covariance overflows long before its errors do. Each of the
    ``_namings`` has a label for every entry.
    """

    _each: tuple[Estimate, ...]
    _correlation: Array
    _namings: Sequence[Sequence[Any]] = ()

    def with_entries(self, each: Sequence[Estimate], namings: Sequence[Any]) -> "Estimates":
        """Return rising functions of these entries, which keep their correlations."""
        return Estimates(tuple(each), self._correlation, namings)

    @cached_property
    @np.errstate(over="ignore", under="ignore", invalid="ignore")
    def covariance(self) -> Array:
        errors = self.std_error
        finite = np.where(np.isfinite(errors), errors, 0.0)
        found = self._correlation * finite * finite[:, None]
        np.fill_diagonal(found, np.square(errors))
        return found

    @property
    def value(self) -> Array:
        return np.array([estimate.value for estimate in self._each])

    @property
    def std_error(self) -> Array:
        return np.array([estimate.std_error for estimate in self._each])

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and the upper ends of each entry's own interval."""
        low, high = np.reshape([estimate.interval(level) for estimate in self._each], (-1, 2)).T
        return low, high

    def band(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return lower and upper ends that hold every entry at once, with this chance.

        Each entry has its own interval, at the higher level that the largest of the correlated
        errors stays within. That is the sup-t band (Montiel Olea and Plagborg-Møller, 2019).
        """
        root = _principal_axes(self._correlation)
        # A fixed stream, so that one estimate always has the same band.
        normals = np.random.default_rng(0).standard_normal((root.shape[1], BAND_DRAWS)).T
        largest = [np.abs(some @ root.T).max(axis=1) for some in np.array_split(normals, 20)]
        reach = np.quantile(largest, level := fraction(level, "level"))
        return self.interval(max(2 * float(ndtr(reach)) - 1, level))

    def to_frame(self, level: float = 0.95) -> Any:
        """Return a pandas frame of each entry's value, standard error and interval."""
        low, high = self.interval(level)
        columns = {"value": self.value, "std_error": self.std_error, "low": low, "high": high}
        return frame(columns, self._namings[0] if self._namings else None)

    def open_upwards(self, reach: float) -> "Estimates":
        """Return the estimates with each one's interval opened upwards."""
        return self.with_entries([open_upwards(own, reach) for own in self._each], self._namings)

    def with_independent_error(self, root: Array) -> "Estimates":
        """Return the estimates with a further normal error, of covariance ``root @ root.T``."""
        each = []
        for estimate, own in zip(self._each, np.hypot.reduce(root, axis=1).tolist()):
            error = math.hypot(estimate.std_error, own)
            is_noisy = 0 < estimate.std_error < math.inf
            dof = estimate.dof * (error / estimate.std_error) ** 4 if is_noisy else math.inf
            each.append(Estimate(estimate.value, error, dof))
        errors = np.array([estimate.std_error or 1.0 for estimate in each])
        with np.errstate(invalid="ignore"):
            old, new = np.nan_to_num(self.std_error / errors), root / errors[:, None]
        correlation = self._correlation * old * old[:, None] + new @ new.T
        return Estimates(tuple(each), correlation, self._namings)

    def _affine_image(self, scale: Any, shift: Any) -> "Estimates":
        if {np.shape(scale), np.shape(shift)} - {(), (len(self),)}:
            raise InputError(f"A vector of {len(self)} needs one number, or one for each.")
        scales, shifts = (np.broadcast_to(values, len(self)) for values in (scale, shift))
        each, signs = (
            (e._affine_image(a, b) for e, a, b in zip(self._each, scales, shifts)),
            np.sign(scales),
        )
        return Estimates(tuple(each), self._correlation * signs * signs[:, None], self._namings)

    def __len__(self) -> int:
        return len(self._each)

    def __iter__(self) -> Iterator[Estimate]:
        return iter(self._each)

    def __getitem__(self, key: Any) -> Any:
        rows = np.arange(len(self))[key]
        if not rows.ndim:
            return self._each[rows]
        return Estimates(
            tuple(self._each[k] for k in rows),
            self._correlation[np.ix_(rows, rows)],
            [[names[k] for k in rows] for names in self._namings],
        )

    def __format__(self, spec: str) -> str:
        return f"[{', '.join(format(estimate, spec) for estimate in self._each)}]"

    def __repr__(self) -> str:
        return format(self, "")


@np.errstate(all="ignore")
def correlation_of(covariance: Array) -> Array:
    """Return the correlations, with 0 wherever a variance is 0 or infinite."""
    errors = np.sqrt(covariance.diagonal())
    return np.nan_to_num(covariance / errors / errors[:, None], posinf=0.0, neginf=0.0)


def _principal_axes(correlation: Array) -> Array:
    """Return R with R Rᵀ the correlations, in as few columns as their rank.

    The errors along a smooth curve have a low rank, which a pivoted Cholesky factor finds quickly.
    Its principal axes, each with a fixed sign, do not depend on which pivots it chose.
    """
    factor, pivots, rank, _ = lapack.dpstrf(correlation, tol=1e-10, lower=True)
    root = np.tril(factor[:, :rank])[np.argsort(pivots)]
    root = root @ np.linalg.eigh(root.T @ root)[1][:, ::-1]
    return root * np.copysign(1.0, np.random.default_rng(0).standard_normal(len(root)) @ root)
