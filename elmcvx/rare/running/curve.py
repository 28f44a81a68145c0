"""One run's tail probability as a function of the level, and its inverse."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.optimize import brentq

from elmcvx.arrays import Array
from elmcvx.diagnostics import weights
from elmcvx.errors import ElmWarning
from elmcvx.fits.densities import log_masses, row_of, with_density
from elmcvx.fits.fit import Fit, analysis_of
from elmcvx.inference.estimates import Estimate, open_upwards
from elmcvx.inference.inversion import woodruff_estimate
from elmcvx.rare.running.run import Reading
from elmcvx.rare.schemes.family import Family, not_moot
from elmcvx.weights import log_sum

LEAST_JUMP = 1e-5
"""A smaller fall in the log probability, over a tiny step, may be only the curve's slope."""
LONE_DRAW = 0.5
"""A tail with this relative error rests on a few draws, and each of them looks like an atom."""


@dataclass(frozen=True, eq=False)
class Curve:
    """``level`` is that of the run's own target, and ``stride`` a first step away from it.

    If the run has failed a check, any tail's log probability may be higher by ``reach``.
    """

    fit: Fit
    family: Family
    observed: Array
    level: float
    stride: float
    reach: float = 0.0

    @classmethod
    def of(cls, reading: Reading, level: float, stride: float) -> "Curve":
        assert reading.fit and reading.scheme and reading.observed is not None
        return cls(
            reading.fit, reading.scheme.family, reading.observed, level, stride, reading.reach
        )

    @cached_property
    def _log_masses(self) -> Array:
        """Each draw's mass under the inputs' own law, without control variates."""
        analysis = analysis_of(self.fit)
        matrix = analysis.parts[0].matrix
        masses = log_masses(analysis, np.zeros(matrix.n))
        name = matrix.names[matrix.sampled[0]]
        return masses - log_sum(masses + row_of(matrix, name)) + self.fit.log_ell[name]

    def _row(self, level: float) -> Array:
        return self.family.at_levels(self.observed, np.array([level]))[0]

    def plain(self, level: float) -> float:
        return float(log_sum(self._log_masses + self._row(level)))

    def root(self, log_probability: float, near: float) -> float:
        """Return the highest level whose plain probability is at least the one given."""

        def gap(level: float) -> float:
            return max(self.plain(level) - log_probability, -50.0)

        step = math.copysign(self.stride, gap(near))
        while (gap(near + step) >= 0) == (step > 0):
            near, step = near + step, 3 * step
            if abs(step) > 1e300:
                return math.copysign(math.inf, step)
        low, high = sorted((near, near + step))
        found = brentq(gap, low, high, xtol=1e-10 * self.stride, rtol=1e-13, maxiter=200)
        # At an atom the search may end on either side of the jump.
        return found if gap(found) >= 0 else found - 2e-10 * self.stride - 2e-13 * abs(found)

    def _constant(self, row: Array) -> tuple[Estimate, tuple[ElmWarning, ...]]:
        wider, name = with_density(analysis_of(self.fit), 0, row, "the tail")
        found = not_moot(
            self.family, tuple(weights.of_densities(wider.parts[0], [len(self.fit.names)]))
        )
        rows = wider.coordinates.rows([[(name, 1.0)]])
        return wider.spread.estimates(rows, wider.log_ell[-1:])[0], found

    def quantile(self, log_probability: float) -> tuple[Estimate, tuple[ElmWarning, ...]]:
        """Invert the curve and its error band, as Woodruff does."""
        rough = self.root(log_probability, self.level)
        if math.isinf(rough):
            return Estimate(rough, math.inf), ()
        tail, found = self._constant(self._row(rough))
        aim = log_probability + self.plain(rough) - tail.value
        inverse = partial(self._at_depth, rough)
        depth = open_upwards(Estimate(-aim, min(tail.std_error, 1.0), tail.dof), self.reach)
        level = woodruff_estimate(inverse, depth)
        if tail.std_error >= LONE_DRAW and len({*level.interval()}) == 1:
            return Estimate(level.value, math.inf), found
        return level, found

    def _at_depth(self, near: float, depth: float) -> float:
        """Return the level whose plain probability is exp(−depth)."""
        level = self.root(min(-depth, -1e-9), near)
        return self._atom(level) if math.isfinite(level) else level

    def _atom(self, level: float) -> float:
        """Return the round number that the search for a jump stopped just short of, if any."""
        rounded = round(level, -math.ceil(math.log10(1e-8 * self.stride + 1e-11 * abs(level))))
        is_short_of_the_jump = self.plain(rounded) > self.plain(level) - LEAST_JUMP
        return rounded + 0.0 if is_short_of_the_jump else level

    @np.errstate(divide="ignore", invalid="ignore")
    def shortfall(
        self, level: float, log_probability: float
    ) -> tuple[Estimate, tuple[ElmWarning, ...]]:
        """Return level + E(S − level)⁺ / p, which an error in the level moves at second order."""
        row = self._row(level)
        excess = self.family.excess(self.observed, level)
        row = np.where((row > -np.inf) & (excess > 0), row + np.log(excess), -np.inf)
        if row.max() == -np.inf:
            return Estimate(level, 0.0), ()
        mean, found = self._constant(row)
        size = math.exp(min(mean.value - log_probability, 700.0))
        own = Estimate(level + size, size * mean.std_error, mean.dof)
        return open_upwards(own, size * math.expm1(self.reach)), found

    def tail_index(self, level: float, log_probability: float) -> float:
        """Return Pickands's estimate of ξ, from three quantiles."""
        middle, far = (self.root(log_probability - k, level) for k in (2.0, 4.0))
        return math.log((far - middle) / (middle - level)) / 2 if level < middle < far else 0.0
