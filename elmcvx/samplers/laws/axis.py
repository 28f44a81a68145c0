"""The support of a distribution, and a coordinate that stretches it over the whole line."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from elmcvx.arrays import Array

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

    def steps(self, side: float, fineness: float) -> Array:
        """Return t from the median outwards, ever more widely spaced, as far as it is resolved."""
        if not self.is_resolved(middle := self.t_of(np.array([self.median]))).all():
            raise ValueError("half of its mass is nearer to an end than a float can tell")
        unit = min(self.spread / float(np.exp(self.log_stretch(middle))[0]), 1.0) / 4
        t = middle + side * unit * np.sinh(np.arange(0.0, math.asinh(700 / unit), fineness))
        return t[self.is_resolved(t)]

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
    further = outside + step * np.geomspace(1e-2, 1e4, 2_000)
    further = further[(end - further) * step > 0]
    negative = (sf(walk[past]) < -1e-6).any()
    if not negative and np.any(log_pdf(further) > -np.inf):
        return end  # It is a gap, with too little beyond it for 1 − cdf to show.
    for _ in range(12):
        walk = np.linspace(inside, outside, 33)
        first = max(int((sf(walk) <= 0 if negative else is_past(walk)).argmax()), 1)
        inside, outside = walk[first - 1], walk[first]
    # A tail that merely underflows is already tiny well before the place where it vanishes.
    return float(outside) if log_pdf(np.array([outside - step / 100]))[0] > -60 else end
