"""Quantiles under a density, with Woodruff's intervals.

The quantile is the inverse of the estimated distribution function F. Its interval is the inverse
of F's own interval there, which allows for weights, chains and knowledge as any mean's does. No
density is estimated, so the interval also holds at an atom.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from elmcvx.arguments import floats, fraction
from elmcvx.arrays import Array, Name
from elmcvx.diagnostics.families import Coverage, doubt_about
from elmcvx.errors import ElmWarning, InputError, emit, quietly
from elmcvx.fits.averages import masses
from elmcvx.fits.densities import holder
from elmcvx.fits.estimating import estimate
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimate, Estimates, Mapped
from elmcvx.knowledge.terms import densities_in, mean
from elmcvx.sample.observed import per_draw
from elmcvx.weights import effective_size

NORMAL_95 = float(ndtri(0.975))
"""The standard error is the half-width of the 95% interval, over this many."""

FEW_BEYOND = 10
"""With fewer draws on one side, the normal approximation to the binomial is poor."""


@dataclass(frozen=True, eq=False)
class Inverse:
    """The least value at which F reaches a probability. Beyond 0 and 1 the draws say nothing."""

    values: Array
    totals: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> "Inverse":
        distinct, places = np.unique(values[weights > 0], return_inverse=True)
        totals = np.cumsum(np.bincount(places, weights[weights > 0]))
        return cls(distinct, totals / totals[-1])

    def place(self, probability: float) -> int:
        return min(int(np.searchsorted(self.totals, probability - 1e-12)), len(self.totals) - 1)

    def __call__(self, probability: float) -> float:
        if not 0 < probability < 1:
            return math.copysign(math.inf, probability - 0.5)
        return float(self.values[self.place(probability)])

    def cut_near(self, probability: float) -> tuple[float, float]:
        """Return the value at which F is nearest to a probability and short of 1, and F there."""
        k = self.place(probability)
        near = [j for j in (k - 1, k) if 0 <= j < len(self.totals) - 1] or [k]
        k = min(near, key=lambda j: abs(self.totals[j] - probability))
        return float(self.values[k]), float(self.totals[k])


def quantile(analysis: Analysis, values: Any, probabilities: Any, density: Any, part: Name) -> Any:
    levels = [
        fraction(p, "A probability") for p in np.ravel(floats(probabilities, "probabilities"))
    ]
    names, is_family = densities_in(density, np.size(values), part)
    if not levels or np.ndim(probabilities) > 1 or (is_family and np.ndim(probabilities)):
        raise InputError("Give one probability, or a list of them and a single density.")
    samples, terms, inverses = analysis.premises.samples, [], []
    coverage, fewest = {}, math.inf
    for name in names:
        k = holder(analysis, name, part)
        matrix, label = analysis.parts[k].matrix, samples.labels[k] if samples.labels else None
        x = matrix.as_given(per_draw(matrix, values, "values"))
        if np.isnan(x[(weights := masses(analysis, name, label)) > 0]).any():
            raise InputError("values holds NaN where the density is positive; give numbers.")
        inverse = Inverse.of(x, weights)
        inverses += [inverse] * len(levels)
        coverage[name] = (
            Coverage.of(weights) if name not in matrix.sampled_names else Coverage(None)
        )
        for level in levels:
            is_below = x <= inverse.cut_near(level)[0]
            fewest = min(
                fewest, effective_size(weights[is_below]), effective_size(weights[~is_below])
            )
            terms.append(mean(is_below, name, part=label))
    with quietly():  # A mean's own warnings would speak of values that the user never gave.
        chances = estimate(analysis, terms)
    message = f"About {fewest:.2g} draws lie beyond the quantile, so it is rough. Draw more there."
    emit(doubt_about(coverage) or [ElmWarning(message, "weights")] * (round(fewest) < FEW_BEYOND))
    each = [*map(_inverted, inverses, levels * len(names), chances)]
    if not (is_family or np.ndim(probabilities)):
        return each[0]
    labels = [getattr(name, "value", name) for name in names] if is_family else levels
    return Estimates.like(chances, each, labels)


def _inverted(inverse: Inverse, level: float, chance: Estimate) -> Estimate:
    # Beside an atom F jumps past the level, so its error is carried there as a binomial's would be.
    reached = min(inverse.cut_near(level)[1], 1 - 1e-12)
    error = chance.std_error * min(math.sqrt(level * (1 - level) / (reached * (1 - reached))), 1.0)
    width = inverse(level + NORMAL_95 * error) - inverse(level - NORMAL_95 * error)
    inner = Estimate(level, error, chance.dof)
    return Inverted(inverse(level), width / (2 * NORMAL_95), chance.dof, inner=inner, path=inverse)


@dataclass(frozen=True, repr=False, kw_only=True)
class Inverted(Mapped):
    def interval(self, level: float = 0.95) -> tuple[float, float]:
        low, high = self.inner.interval(level)
        return self.path(low), self.path(high)
