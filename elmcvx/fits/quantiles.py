"""Quantiles under a density.

The quantile is the inverse of the estimated distribution function F. Its interval is the inverse
of F's own interval there, which allows for weights, chains and knowledge as any mean's does.

Near 1, F has no digits left for a deep tail. So above the median we work with F − 1, summed from
the top, and each chance is known to a relative accuracy.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arguments import floats, fraction
from elmcvx.arrays import Array, Name
from elmcvx.diagnostics.families import Coverage, doubt_about
from elmcvx.errors import ElmWarning, InputError, emit, quietly
from elmcvx.fits.averages import masses
from elmcvx.fits.densities import holder
from elmcvx.fits.estimating import estimate
from elmcvx.fits.partitions import Partition
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimate, Estimates, correlation_of
from elmcvx.inference.extending import with_unknowns, without_unused
from elmcvx.inference.inversion import woodruff_estimate
from elmcvx.knowledge.families import namings_of_densities
from elmcvx.knowledge.terms import densities_in, mean
from elmcvx.sample.observed import per_draw
from elmcvx.weights import effective_size

FEW_BEYOND = 10
"""With fewer draws on one side, the normal approximation to the binomial is poor."""

MOST_PROBABILITIES = 4_000
"""Their errors are held in a dense matrix."""


@dataclass(frozen=True, eq=False)
class Inverse:
    """The least value at which F, or F − 1, reaches a chance. Beyond 0 and 1 the draws say nothing.

    ``chances`` has F at each of the distinct ``values``, or F − 1 if ``is_upper``.
    """

    values: Array
    chances: Array
    is_upper: bool

    @classmethod
    def pair(cls, values: Array, weights: Array) -> tuple["Inverse", "Inverse"]:
        """Return those for the lower tail and the upper."""
        distinct, places = np.unique(values[weights > 0], return_inverse=True)
        shares = np.bincount(places, weights[weights > 0]) / weights.sum()
        above = np.append(np.cumsum(shares[:0:-1])[::-1], 0.0)
        return cls(distinct, np.cumsum(shares), False), cls(distinct, -above, True)

    def place(self, chance: float) -> int:
        rounded_down = chance - 1e-10 * abs(chance)
        return min(int(np.searchsorted(self.chances, rounded_down)), len(self.chances) - 1)

    def __call__(self, chance: float) -> float:
        if not -self.is_upper < chance < 1 - self.is_upper:
            return math.copysign(math.inf, chance + self.is_upper - 0.5)
        return float(self.values[self.place(chance)])

    def cut_near(self, chance: float) -> tuple[float, float]:
        """Return the value at which F is nearest to a chance and short of 1, and the tail there."""
        k = self.place(chance)
        near = [j for j in (k - 1, k) if 0 <= j < len(self.chances) - 1] or [k]
        k = min(near, key=lambda j: abs(self.chances[j] - chance))
        return float(self.values[k]), abs(float(self.chances[k]))


def quantile(analysis: Analysis, values: Any, probabilities: Any, density: Any, part: Name) -> Any:
    levels = [
        fraction(p, "A probability") for p in np.ravel(floats(probabilities, "probabilities"))
    ]
    names, is_family = densities_in(density, np.size(values), part)
    if not levels or np.ndim(probabilities) > 1 or (is_family and np.ndim(probabilities)):
        raise InputError("Give one probability, or a list of them and a single density.")
    if len(levels) > MOST_PROBABILITIES:
        raise InputError(f"Give at most {MOST_PROBABILITIES:,} probabilities at once.")
    is_upper = np.array(levels) > 0.5
    chances = (levels - 1.0 * is_upper).tolist()
    samples, inverses, terms = analysis.premises.samples, [], []
    coverage, fewest = {}, math.inf
    for name in names:
        k = holder(analysis, name, part)
        matrix, label = analysis.parts[k].matrix, samples.labels[k] if samples.labels else None
        x = matrix.as_given(per_draw(matrix, values, "values"))
        if np.isnan(x[(weights := masses(analysis, name, label)) > 0]).any():
            raise InputError("values holds NaN where the density is positive; give numbers.")
        pair = Inverse.pair(x, weights)
        inverses += (own := [pair[side] for side in is_upper.tolist()])
        cuts = np.array([inverse.cut_near(chance)[0] for inverse, chance in zip(own, chances)])
        is_sampled = name in matrix.sampled_names
        coverage[name] = Coverage(None) if is_sampled else Coverage.of(weights)
        for tail in (weights[x <= cuts.min()], weights[x > cuts.max()]):
            fewest = min(fewest, effective_size(tail / tail.max()) if tail.any() else 0.0)
        if is_family:
            tail = mean(x > cuts[0] if is_upper[0] else x <= cuts[0], name, part=label)
            terms.append(-tail if is_upper[0] else tail)
    with quietly():  # A mean's own warnings would speak of values that the user never gave.
        if is_family:
            noise = estimate(analysis, terms)
        else:
            noise = _errors_of_f(
                analysis, k, name, matrix.grouped(x), matrix.grouped(weights), cuts
            )
    message = f"About {fewest:.2g} draws lie beyond the quantile, so it is rough. Draw more there."
    emit(doubt_about(coverage) or [ElmWarning(message, "weights")] * (round(fewest) < FEW_BEYOND))
    each = [*map(_at_its_chance, inverses, chances * len(names), noise)]
    if not (is_family or np.ndim(probabilities)):
        return each[0]
    return noise.with_entries(each, namings_of_densities(names) if is_family else [levels])


def _errors_of_f(
    analysis: Analysis, k: int, density: Name, x: Array, weights: Array, cuts: Array
) -> Estimates:
    """Return the errors of F at some cuts, from the bins that they make.

    With B the sum of the bins below a cut and A that of the others, F = B / (A + B). So it moves by
    F (1 − F) (d log B − d log A), which keeps its digits in either tail.
    """
    analysis = with_unknowns(without_unused(analysis, (density,)), (density,))
    edges, labels = np.unique(cuts), np.full(len(x), -1)
    filled, labels[weights > 0] = np.unique(edges.searchsorted(x[weights > 0]), return_inverse=True)
    shares = np.bincount(labels[weights > 0], weights[weights > 0])
    bins = Partition.of(analysis, k, density, labels, np.log(shares))
    is_below = filled <= edges.searchsorted(cuts)[:, None]
    below, above = is_below * shares, ~is_below * shares
    b, a = (side.sum(axis=1, keepdims=True).clip(1e-300) for side in (below, above))
    rows, spread = (below / b - above / a) @ bins.rows, bins.analysis.spread
    errors, dof = spread.errors(rows)
    each = map(Estimate, 0 * cuts, (errors * (a * b).ravel()).tolist(), dof.tolist())
    return Estimates(tuple(each), correlation_of(spread.covariance(rows)))


def _at_its_chance(inverse: Inverse, chance: float, noise: Estimate) -> Estimate:
    # Beside an atom F jumps past the level, so its error is carried there as a binomial's would be.
    tail, reached = abs(chance), inverse.cut_near(chance)[1]
    if 0 < reached < 1:
        error = noise.std_error * min(math.sqrt(tail * (1 - tail) / (reached * (1 - reached))), 1.0)
    else:  # Every draw has the same value.
        error = noise.std_error
    return woodruff_estimate(inverse, Estimate(chance, error, noise.dof))
