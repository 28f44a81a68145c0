"""The logit of a SciPy distribution function, far beyond where SciPy's own tails give out.

``gamma(2).logsf(1000)`` is −inf, and many families take 1 − cdf, which is noise below 1e-16. Their
log-densities are still good there, so such tails are integrated from the density.
"""

from functools import cached_property, partial

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.laws.axis import Axis, Function
from elmcvx.samplers.laws.panels import LOG_FAR_TAIL, TailIntegral, is_complement

TAIL_ROUNDING = 4e-15
"""The absolute error of a tail that was worked out as 1 − cdf."""


LEAST_COMPLEMENT = 1e-9
"""Below this, such a tail has too few digits to use."""


class TailSource:
    """The functions of one SciPy distribution, whichever class it is of."""

    def __init__(self, axis: Axis, cdf: Function, sf: Function, log_pdf: Function) -> None:
        self.axis = axis
        self._log_pdf = log_pdf
        self._tails = {1.0: sf, -1.0: cdf}

    @cached_property
    def _integrals(self) -> dict[float, TailIntegral]:
        return {
            side: TailIntegral(
                partial(self._log_density, side),
                partial(self._tail, side),
                side * self.axis.steps(side, 0.02),
            )
            for side in self._tails
        }

    def _log_density(self, side: float, s: Array) -> Array:
        """Return the log-density of s = side · t, which grows outwards."""
        return _or_nan(self._log_pdf, self.axis.x_of(side * s)) + self.axis.log_stretch(side * s)

    def _tail(self, side: float, s: Array) -> Array:
        return _or_nan(self._tails[side], self.axis.x_of(side * s))

    def logit(self, t: Array) -> tuple[Array, Array]:
        """Return v = log(F / (1 − F)) and dv/dt, or NaN where they cannot be had."""
        sides = np.where(self.axis.x_of(t) > self.axis.median, 1.0, -1.0)
        log_tail = np.empty(len(t))
        for side in np.unique(sides).tolist():
            log_tail[sides == side] = self._log_tail(side, side * t[sides == side])
        log_rest = np.log(-np.expm1(log_tail))
        density = self._log_density(1.0, t)
        slope = np.exp(density - log_tail - log_rest)
        # A density near underflow has lost its digits, though a heavy tail has kept them.
        for side in np.unique(sides).tolist():
            faint = (sides == side) & (density - self.axis.log_stretch(t) < -690)
            # That takes a huge x. Nearer in, a density of 0 is a gap.
            faint = np.flatnonzero(faint & (log_tail > -665) & (self.axis.log_stretch(t) > 20))
            inner, outer = (self._tail(side, side * t[faint] + step) for step in (-1e-4, 1e-4))
            slope[faint] = np.where(
                is_complement(outer), slope[faint], np.log(inner / outer) / 2e-4
            )
        return sides * (log_rest - log_tail), slope

    def _log_tail(self, side: float, s: Array) -> Array:
        tail, integral = self._tail(side, s), self._integrals[side](s)
        complement = is_complement(tail)
        # Quadrature of the pdf can miss the bulk from far out, and then reports a tail near 1.
        plausible = (tail > np.exp(LOG_FAR_TAIL)) & (tail < 0.6)
        rounded = np.abs(np.exp(integral) - tail) < TAIL_ROUNDING
        better = (integral < LOG_FAR_TAIL) & (rounded | (complement & ~plausible))
        return np.where(
            better,
            integral,
            np.where(complement & ~(tail > LEAST_COMPLEMENT), np.nan, np.log(tail)),
        )


class TailsAlone(TailSource):
    """A law with no density of its own. SciPy would difference its cdf, which is noise far out."""

    def logit(self, t: Array) -> tuple[Array, Array]:
        before, here, after = (self._logit(t + step) for step in (-1e-4, 0.0, 1e-4))
        return here, np.maximum(after - before, 0.0) / 2e-4

    def _logit(self, t: Array) -> Array:
        sides = np.where(self.axis.x_of(t) > self.axis.median, 1.0, -1.0)
        tail = np.where(sides > 0, self._tail(1.0, t), self._tail(-1.0, -t))
        tail[is_complement(tail) & ~(tail > LEAST_COMPLEMENT)] = np.nan
        return sides * (np.log1p(-tail) - np.log(tail))


def _or_nan(function: Function, x: Array) -> Array:
    """Return ``function(x)``, with NaN where a family raises although others return inf."""
    try:
        return np.asarray(function(x), float) if x.size else x
    except ArithmeticError:
        if x.size <= 8:
            return np.full(x.shape, np.nan)
        halves = [_or_nan(function, half) for half in np.array_split(x.ravel(), 2)]
        return np.concatenate(halves).reshape(x.shape)
