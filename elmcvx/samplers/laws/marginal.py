"""One input's distribution, and how SciPy's distributions become one."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats

from elmcvx.arrays import Array
from elmcvx.errors import InputError, quietly
from elmcvx.samplers.laws.axis import Axis, true_end
from elmcvx.samplers.laws.closed import CLOSED_FORMS, Law, Normal, Pareto
from elmcvx.samplers.laws.discrete import Discrete
from elmcvx.samplers.laws.tabulated import Tabulated
from elmcvx.samplers.laws.tails import Source


@dataclass(frozen=True)
class Marginal:
    """X = loc + scale · Z, where Z follows ``law``."""

    law: Law
    loc: float = 0.0
    scale: float = 1.0
    label: str = field(default="", compare=False)

    @property
    def low(self) -> float:
        return self.loc + self.scale * self.law.support[0]

    @property
    def high(self) -> float:
        return self.loc + self.scale * self.law.support[1]

    @property
    def trusted(self) -> tuple[float, float]:
        """The range of x in which the tails are computed, and a float still tells points apart."""
        if self.step:
            return -math.inf, float(
                self.quantile(self.law.reach)
            ) if self.law.reach < math.inf else math.inf
        with np.errstate(all="ignore"):
            low, high = self._placed(
                self.law.from_logit(np.array([-self.law.left_reach, self.law.reach]))
            )
        ends = np.clip([self.low, self.high], -1e300, 1e300)
        margins = 16 * np.spacing(np.abs(ends)) + 1e-300
        return float(np.fmax(low, ends[0] + margins[0])), float(np.fmin(high, ends[1] - margins[1]))

    @property
    def step(self) -> float:
        return self.scale * self.law.step

    @np.errstate(all="ignore")
    def _growth(self, side: float, reach: float) -> float:
        """Return the slope of log |x| against the hazard, far out on one side."""
        far = min(0.9 * reach, 600.0)
        depths = np.linspace(far / 64, far, 64)
        logs = np.log(
            np.abs(self.law.from_logit(side * depths) - self.law.quantile(np.array(math.log(2))))
        )
        usable = np.flatnonzero(logs < 600)
        if math.isfinite(self.law.support[side > 0]) or len(usable) < 2:
            return math.inf if len(usable) < 2 and logs[-1] > 0 else 0.0
        first, last = usable[len(usable) // 2 - 1], usable[-1]
        return max(float((logs[last] - logs[first]) / (depths[last] - depths[first])), 0.0)

    @property
    def tail_index(self) -> float:
        """The ξ of an upper tail that falls as x^(−1/ξ). Moments from 1/ξ on are infinite."""
        return self._growth(1.0, self.law.reach)

    @property
    def left_tail_index(self) -> float:
        return self._growth(-1.0, self.law.left_reach)

    def shifted(self, by: float) -> "Marginal":
        return replace(self, loc=self.loc + by)

    def _standard(self, x: Array | float) -> Array:
        z = np.asarray(x, float)
        return z if (self.loc, self.scale) == (0, 1) else (z - self.loc) / self.scale

    def _placed(self, z: Array) -> Array:
        return z if (self.loc, self.scale) == (0, 1) else self.loc + self.scale * z

    @np.errstate(all="ignore")
    def hazard(self, x: Array | float) -> Array:
        """Return −log P(X ≥ x)."""
        low, high = self.law.support
        z = np.maximum(self._standard(x), low)
        return self.law.hazard(z if math.isinf(high) or self.law.step else np.minimum(z, high))

    @np.errstate(all="ignore")
    def quantile(self, y: Array | float) -> Array:
        """Return the x whose hazard is y."""
        return self._placed(self.law.quantile(np.asarray(y, float)))

    @np.errstate(all="ignore")
    def logit(self, x: Array | float) -> Array:
        """Return log(P(X ≤ x) / P(X > x)), which keeps its digits in both tails."""
        return self.law.logit(np.clip(self._standard(x), *self.law.support))

    @np.errstate(all="ignore")
    def from_logit(self, v: Array) -> Array:
        return self._placed(self.law.from_logit(v))

    @np.errstate(all="ignore")
    def log_pdf(self, x: Array | float) -> Array:
        z = self._standard(x)
        inside = np.clip(z, *self.law.support)
        value = self.law.log_pdf(inside) - math.log(self.scale)
        return np.where((z == inside) & np.isfinite(z), value, -np.inf)

    @np.errstate(all="ignore")
    def from_normal(self, u: Array) -> Array:
        """Return the x at the same quantile as the standard normal u."""
        return self._placed(self.law.from_normal(u))

    @np.errstate(all="ignore")
    def exposed(self, u: Array) -> Array:
        return self._placed(self.law.exposed(u))


def as_marginal(given: Any) -> Marginal:
    """Convert a SciPy distribution. An ``InputError`` here completes "Marginal 3 …"."""
    if isinstance(given, Marginal):
        return given
    if isinstance(given, stats.rv_continuous | stats.rv_discrete):
        if given.numargs:
            raise InputError(
                f"is not frozen. Give its parameters: stats.{given.name}({given.shapes})."
            )
        given = given()
    if isinstance(getattr(given, "dist", None), stats.rv_continuous | stats.rv_discrete):
        return _from_frozen(given)
    if isinstance(given, type):
        raise InputError(f"is the class {given.__name__}. Call it with its parameters.")
    if all(hasattr(given, method) for method in ("ccdf", "icdf", "logpdf", "support")):
        return _from_newer(given)
    raise InputError(f"is {given!r}, not a scipy.stats distribution such as stats.lognorm(1).")


def _checked_support(distribution: Any, label: str) -> tuple[float, float]:
    try:
        with np.errstate(all="ignore"):
            low, high = distribution.support()
    except (TypeError, ValueError):
        low = high = math.nan
    if np.ndim(low) or np.ndim(high):
        raise InputError("has array parameters. Give a list, with one distribution for each input.")
    if not low <= high:
        raise InputError(f"is {label}, whose parameters are out of range. See SciPy's page on it.")
    return float(low), float(high)


def _from_frozen(frozen: Any) -> Marginal:
    family: Any = frozen.dist
    names = family.shapes.replace(",", " ").split() if family.shapes else []
    # A number after the shapes is easily taken for something else, so the label names it.
    placed = dict(zip(["loc", "scale"], frozen.args[len(names) :])) | frozen.kwds
    written = [*map(str, frozen.args[: len(names)]), *(f"{k}={v}" for k, v in placed.items())]
    label = f"{family.name}({', '.join(written)})"
    low, high = _checked_support(frozen, label)
    if isinstance(family, stats.rv_discrete):
        return _from_discrete(frozen, label, low, high)
    given = {"loc": 0.0, "scale": 1.0} | dict(zip([*names, "loc", "scale"], frozen.args))
    given = {name: float(value) for name, value in (given | frozen.kwds).items()}
    shapes = tuple(given[name] for name in names)
    if type(frozen.dist) is type(getattr(stats, family.name, None)):
        law, loc, scale = standard_form(family.name, shapes)
    else:
        law, loc, scale = _tabulate_frozen(family(*shapes)), 0.0, 1.0
    return Marginal(law, given["loc"] + given["scale"] * loc, given["scale"] * scale, label)


@lru_cache(maxsize=256)
def standard_form(name: str, shapes: tuple[float, ...]) -> tuple[Law, float, float]:
    if name in CLOSED_FORMS:
        return CLOSED_FORMS[name](*shapes)
    return _tabulate_frozen(getattr(stats, name)(*shapes)), 0.0, 1.0


def _tabulate_frozen(frozen: Any) -> Law:
    return _tabulate(frozen, frozen.ppf, frozen.sf)


def _from_discrete(given: Any, label: str, low: float, high: float) -> Marginal:
    with quietly():
        family: Any = getattr(given, "dist", None)
        if hasattr(family, "xk"):
            law = Discrete.listed(np.asarray(family.xk), np.asarray(family.pk, float))
            label = f"a table of {len(law.values)} values"
            return Marginal(law, low - float(family.xk.min()), 1.0, label)
        # A location that is not whole moves the lattice with it.
        median = float(given.median())
        offset = (median if math.isinf(low) else low) % 1
        median = float(np.floor(median - offset))
        return Marginal(
            Discrete.on_integers(
                lambda k: given.logpmf(k + offset), median, low - offset, high - offset
            ),
            offset,
            1.0,
            label,
        )


def _from_newer(given: Any) -> Marginal:
    label = " ".join(str(given).split())
    low, high = _checked_support(given, label)
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__):
        return _from_discrete(given, label, low, high)
    if isinstance(given, stats.Normal):
        return Marginal(Normal(), float(given.mean()), float(given.standard_deviation()), label)
    if isinstance(given, stats.Uniform):
        return Marginal(Pareto(-1.0), low, high - low, label)
    return Marginal(_tabulate(given, given.icdf, given.ccdf), label=label)


def _tabulate(distribution: Any, ppf: Any, sf: Any) -> Law:
    try:
        with np.errstate(all="ignore"), quietly():  # We probe for where SciPy gives out.
            first, median, third = map(float, ppf(np.array([0.25, 0.5, 0.75])))
            (low, high), spread = _checked_support(distribution, ""), third - first
            low = true_end(distribution.cdf, distribution.logpdf, median, -spread, low)
            high = true_end(sf, distribution.logpdf, median, spread, high)
            axis = Axis(low, high, median, spread)
            return Tabulated(Source(axis, distribution.cdf, sf, distribution.logpdf))
    except (ArithmeticError, ValueError, RuntimeError) as error:
        raise InputError(
            f"could not be tabulated: {error}. Rescale it, and check that its pdf and cdf agree."
        ) from error
