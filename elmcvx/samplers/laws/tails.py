"""The logit of a SciPy distribution function, far beyond where SciPy's own tails give out.

``gamma(2).logsf(1000)`` is −inf, and many families take 1 − cdf, which is noise below 1e-16. Their
log-densities are still good there, so such tails are integrated from the density.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp

from elmcvx.arrays import Array

_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(32)
Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Axis:
    """A coordinate t that stretches the support over the whole line, with tails nearly straight."""

    low: float
    high: float
    median: float
    spread: float

    def t_of(self, x: Array) -> Array:
        if math.isinf(self.low) and math.isinf(self.high):
            return np.arcsinh((x - self.median) / self.spread)
        above = np.log(x - self.low) if math.isfinite(self.low) else 0.0
        return np.asarray(above - (np.log(self.high - x) if math.isfinite(self.high) else 0.0))

    def x_of(self, t: Array) -> Array:
        if math.isinf(self.low) and math.isinf(self.high):
            return self.median + self.spread * np.sinh(t)
        if math.isinf(self.high):
            return self.low + np.exp(t)
        if math.isinf(self.low):
            return self.high - np.exp(-t)
        near = (self.high - self.low) * expit(-np.abs(t))
        return np.where(t < 0, self.low + near, self.high - near)

    def log_stretch(self, t: Array) -> Array:
        """Return log dx/dt."""
        if math.isinf(self.low) and math.isinf(self.high):
            return math.log(self.spread / 2) + np.logaddexp(t, -t)
        if math.isinf(self.low) or math.isinf(self.high):
            return t if math.isinf(self.high) else -t
        return math.log(self.high - self.low) - np.logaddexp(0.0, t) - np.logaddexp(0.0, -t)

    def is_resolved(self, t: Array) -> Array:
        """Say where a float x still tells t to seven digits."""
        x = self.x_of(t)
        return (np.log(np.abs(x) + 1e-290) - self.log_stretch(t) < 20) & (np.abs(x) < 1e290)


def true_end(sf: Function, log_pdf: Function, inside: float, step: float, end: float) -> float:
    """Return where the support ends, walking by ``step``: some families declare too wide a one."""

    def is_past(x: Array) -> Array:
        tail = sf(x)
        return (tail < -1e-6) | ((tail <= 0) & (log_pdf(x) == -np.inf))

    walk = inside + step * np.geomspace(1e-3, 30, 60)
    walk = walk[(end - walk) * step > 0]
    if not (past := is_past(walk)).any():
        return end
    outside = walk[past.argmax()]
    for _ in range(12):
        walk = np.linspace(inside, outside, 33)
        first = max(int((sf(walk) <= 0).argmax()), 1)
        inside, outside = walk[first - 1], walk[first]
    # A tail that merely underflows is already tiny well before the place where it vanishes.
    return float(outside) if log_pdf(np.array([outside - step / 100]))[0] > -60 else end


@dataclass(frozen=True)
class Source:
    """The functions of one SciPy distribution, whichever class it is of."""

    axis: Axis
    cdf: Function
    sf: Function
    log_pdf: Function

    def log_density(self, t: Array) -> Array:
        return self.log_pdf(self.axis.x_of(t)) + self.axis.log_stretch(t)

    def logit(self, t: Array) -> tuple[Array, Array]:
        """Return v = log(F / (1 − F)) and dv/dt, or NaN where they cannot be had."""
        x, tail = self.axis.x_of(t), np.empty(len(t))
        side = np.where(x > self.axis.median, 1.0, -1.0)
        for sign, function in ((1.0, self.sf), (-1.0, self.cdf)):
            if np.any(side == sign):
                tail[side == sign] = function(x[side == sign])
        log_tail, density = np.log(tail), self.log_density(t)
        # A complement 1 − p is always a multiple of 2⁻⁵³, and a small tail in its own right is not.
        complement = (1 - (1 - tail) == tail) | ~(tail > 1e-290)
        far = np.flatnonzero(complement | (tail < 1e-5))
        integral = self._log_beyond(t[far], side[far], density[far])
        # Quadrature of the pdf can miss the bulk from far out, and then reports a tail near 1.
        plausible = (tail[far] > 1e-5) & (tail[far] < 0.6)
        rounded = np.abs(np.exp(integral) - tail[far]) < 4e-15
        better = (integral < -11) & (rounded | (complement[far] & ~plausible))
        log_tail[complement & ~(tail > 1e-9)] = np.nan
        log_tail[far[better]] = integral[better]
        log_rest = np.log(-np.expm1(log_tail))
        return side * (log_rest - log_tail), np.exp(density - log_tail - log_rest)

    def _log_beyond(self, t: Array, side: Array, density: Array) -> Array:
        """Integrate the density outwards from t, by Gauss–Laguerre at its own rate of decay."""
        rate = (density - self.log_density(t + 1e-3 * side)) / 1e-3
        rate = np.where((rate > 0) & (density > -np.inf), rate, np.nan)
        usable, result = np.isfinite(rate), np.full(len(t), np.nan)
        if usable.any():
            beyond = self.log_density(t[usable, None] + (side / rate)[usable, None] * _NODES)
            terms = np.where(beyond < np.inf, beyond, -np.inf) + _NODES + np.log(_WEIGHTS)
            # A density that underflows within the range of the integral would cut it short.
            whole = np.isfinite(beyond[:, _NODES < 25]).all(axis=1)
            result[usable] = np.where(
                whole, logsumexp(terms, axis=1) - np.log(rate[usable]), np.nan
            )
        return result
