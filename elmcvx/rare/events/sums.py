"""The events whose score is a sum, of a fixed number of terms or of a random one."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arrays import MOST_KEPT, Array, most_points
from elmcvx.errors import InputError
from elmcvx.rare.events.event import Exceeds, checked_event
from elmcvx.samplers.laws.marginal import ROUNDINGS, Marginal

LATTICE_SLACK = 1e-7
"""In grains of the terms' laws. A sum that equals γ but for rounding then reaches it."""

MOST_TERMS = 200_000
"""The largest count of a compound sum that is followed, since every term is drawn."""

MOST_DRAWN = 10**9
"""Terms that plain draws may take at once: about a minute's work."""


def row_sums(points: Array) -> Array:
    with np.errstate(over="ignore"):
        return points @ np.ones(points.shape[1])


class SumExceeds(Exceeds):
    """The event X_1 + … + X_d ≥ gamma. The arguments are those of ``Exceeds``."""

    is_costly = False

    def __init__(
        self,
        marginals: Iterable[Any] | Mapping[str, Any],
        gamma: float | None = None,
        correlation: ArrayLike | None = None,
        *,
        dof: float | None = None,
    ) -> None:
        super().__init__(row_sums, marginals, gamma, correlation, dof=dof)

    @cached_property
    def step(self) -> float:
        """The least gap between two values of a term, or 0 if any term is continuous."""
        return min(marginal.step for marginal, _ in self.inputs.groups)

    @cached_property
    def _slack(self) -> float:
        """By how much rounding may leave a sum short of an atom; 0 if the sum has none."""
        laws = [marginal for marginal, _ in self.inputs.groups]
        return _slack_of(laws, self.d) if all(law.grain for law in laws) else 0.0

    def level_of(self, gammas: Any) -> Any:
        return gammas - np.nansum(self.columns.constants) - self._slack

    def value_of(self, level: float) -> float:
        return _on_lattice(level, self.step) + float(np.nansum(self.columns.constants))

    def scores(self, x: Array) -> Array:
        return row_sums(x)

    @property
    def _quantity(self) -> str:
        count = len(self.marginals)
        return ("X1", "X1 + X2", f"X1 + … + X{count}")[min(count, 3) - 1]

    @property
    def highest(self) -> float:
        return sum(len(where) * marginal.high for marginal, where in self.inputs.groups)

    @property
    def exact(self) -> float | None:
        if self.level <= sum(len(where) * marginal.low for marginal, where in self.inputs.groups):
            return 0.0
        if self.level >= self.highest:
            return -math.inf
        return -float(self.inputs.marginals[0].hazard(self.level)) if self.d == 1 else None

    def exact_draws(self, n: int, rng: np.random.Generator) -> Array:
        if self.d > 1:
            return super().exact_draws(n, rng)
        hazards = self.inputs.hazard(np.array([self.level])) + rng.standard_exponential((n, 1))
        return np.maximum(self.inputs.quantile(hazards), self.level)

    def doubt(self, depth: float, scored: tuple[Array, Array] | None = None) -> str | None:
        medians = self.inputs.quantile(np.full(self.d, math.log(2)))
        for marginal, where in self.inputs.groups:
            # A term need go no further than makes up the sum alone, and a little beyond.
            alone = float(marginal.hazard(self.level - medians.sum() + medians[where[0]]))
            if marginal.law.reach < min(depth, alone) + 5 * (self.d > 1):
                return _extrapolated(marginal)
        return None

    @property
    def tail_index(self) -> float:
        return max(marginal.tail_index for marginal, _ in self.inputs.groups)

    @cached_property
    def depth(self) -> float:
        """An upper bound on −log P for independent inputs: one is large, or all are alike."""
        inputs, levels = self.inputs, np.geomspace(1e-3, 1e9, 600)
        with np.errstate(over="ignore"):
            totals = sum(len(where) * law.quantile(levels) for law, where in inputs.groups)
        alike = self.d * levels[np.asarray(totals) >= self.level].min(initial=math.inf)
        floors = np.array([0.0 if law.low > -math.inf else 0.5 for law in inputs.marginals])
        lows = inputs.quantile(floors)
        alone = inputs.hazard(self.level - lows.sum() + lows).min() + floors.sum()
        return float(min(alike, alone))


def _slack_of(laws: list[Marginal], terms: float) -> float:
    size = max(abs(float(law.quantile(math.log(2)))) for law in laws)
    grain = min(law.grain for law in laws)
    return min(LATTICE_SLACK * grain + ROUNDINGS * terms * size, grain / 4)


def _on_lattice(value: float, step: float) -> float:
    """Remove what a search has left over, from a value that is next to a multiple of ``step``."""
    nearest = step * round(value / step) if step and abs(value) < 1e9 * step else value
    # The step is a difference of two values, so its last digits are rounding.
    return float(f"{nearest:.12g}") if abs(value - nearest) < 1e-4 * step else value


def _extrapolated(marginal: Marginal) -> str:
    return (
        f"SciPy cannot compute the tail of {marginal.label} below exp(-{marginal.law.reach:.0f}), "
        "so it was extrapolated. The error bar omits that."
    )


class CompoundExceeds(Exceeds):
    """The event X_1 + … + X_N ≥ gamma, for a random number N of independent terms.

    Parameters
    ----------
    count : distribution
        A discrete one from ``scipy.stats``, on 0, 1, 2, ….
    severity : distribution
        That of each term.
    gamma : float

    Notes
    -----
    A draw of its inputs is a row of the terms, padded with zeros, so that it sums to the total.
    """

    is_costly = False
    methods = ("auto", "crude")

    def __init__(self, count: Any, severity: Any, gamma: float | None = None) -> None:
        super().__init__(row_sums, [count, severity], gamma)
        if self.d < 2:
            raise InputError(
                "count and severity must be distributions. For a fixed count, use SumExceeds."
            )
        values = self.count.quantile(np.geomspace(1e-9, 30, 200))
        if not self.count.step or self.count.low < 0 or np.any(values % 1):
            raise InputError(
                f"count is {self.count.label}, but must take the values 0, 1, 2, …, as "
                "stats.poisson(3) does. The order is (count, severity, gamma)."
            )

    @property
    def count(self) -> Marginal:
        return self.inputs.marginals[0]

    @property
    def severity(self) -> Marginal:
        return self.inputs.marginals[1]

    def level_of(self, gammas: Any) -> Any:
        return gammas - self._slack

    @cached_property
    def _slack(self) -> float:
        return _slack_of([self.severity], 1 + float(self.count.quantile(5.0)))

    def value_of(self, level: float) -> float:
        is_zero = abs(level) < 1e-7 * self.severity.scale  # The atom of no term at all.
        return 0.0 if is_zero else _on_lattice(level, self.severity.step)

    def whole(self, x: Array) -> Array:
        return x

    def log_pdf(self, points: ArrayLike) -> Array:
        raise InputError(
            "A compound sum has no fixed inputs, and so no density. Use method='auto'."
        )

    @property
    def highest(self) -> float:
        count, severity = self.count, self.severity
        return (
            (count.high if severity.high > 0 else count.low) * severity.high
            if count.high and severity.high
            else 0.0
        )

    @property
    def exact(self) -> float | None:
        if self.severity.low >= 0 and self.level <= self.count.low * self.severity.low:
            return 0.0
        return -math.inf if self.level > self.highest or self.level == self.highest != 0 else None

    def _counts(self, n: int, rng: np.random.Generator) -> Array:
        counts = self.count.quantile(rng.standard_exponential(n))
        if np.median(counts) > MOST_TERMS or counts.sum() > MOST_DRAWN:
            raise InputError(
                f"{self.count.label} gives counts of up to {counts.max():,.0f}, and the limit is "
                f"{MOST_TERMS:,}. Cut the count's tail, or merge small terms into one."
            )
        return counts.astype(int)

    def totals(self, n: int, rng: np.random.Generator) -> Array:
        """Draw the sum n times, a bounded number of terms at once."""
        ends, totals = np.cumsum(self._counts(n, rng)), np.zeros(n)
        for start in range(0, ends[-1], size := most_points(16)):
            owners = np.searchsorted(ends, np.arange(start, min(start + size, ends[-1])), "right")
            terms = self.severity.quantile(rng.standard_exponential(len(owners)))
            totals += np.bincount(owners, terms, n)
        return totals

    def exact_draws(self, n: int, rng: np.random.Generator) -> Array:
        counts = self._counts(n, rng)
        if n * counts.max() > 8 * MOST_KEPT:
            raise InputError(
                f"{n:,} rows of up to {counts.max():,} terms are too many to hold. Draw from a "
                "smaller count, or merge small terms into one."
            )
        terms = self.severity.quantile(rng.standard_exponential((n, max(counts.max(), 1))))
        return np.where(np.arange(terms.shape[1]) < counts[:, None], terms, 0.0)

    def doubt(self, depth: float, scored: tuple[Array, Array] | None = None) -> str | None:
        alone = float(self.severity.hazard(self.level))
        if self.severity.law.reach < min(depth, alone) + 5:
            return _extrapolated(self.severity)
        return None

    @property
    def tail_index(self) -> float:
        return max(self.count.tail_index, self.severity.tail_index)

    @property
    def _quantity(self) -> str:
        return "X1 + … + XN"

    def _listed(self) -> str:
        return f"N ~ {self.count.label}, X ~ {self.severity.label}"


def is_independent_sum(event: Exceeds) -> bool:
    return isinstance(event, SumExceeds) and event.inputs.are_independent


def independent_sum(
    event: Any, user: str, bounded_below: bool = False, discrete: bool = False
) -> SumExceeds:
    """Return ``event`` if ``user``, which names a method, can take it."""
    if not is_independent_sum(checked_event(event)):
        raise InputError(
            f"{user} needs a SumExceeds of independent inputs. For this event, use "
            "estimate(event, method='auto')."
        )
    for marginal, (k, *_) in event.inputs.groups:
        if marginal.grain and not discrete:
            raise InputError(
                f"{user} needs continuous marginals, and marginal {k} is {marginal.label}. Use "
                "method='auto'."
            )
        if bounded_below and marginal.low == -math.inf:
            raise InputError(
                f"{user} needs positive marginals, or ones bounded below, and marginal {k} is "
                f"{marginal.label}. Use method='auto'."
            )
    return event
