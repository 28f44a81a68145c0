"""Bounded parameters, mapped to the whole line."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from elmcvx.arguments import real
from elmcvx.arrays import Array
from elmcvx.errors import InputError

REMOTE_BOUND = 1e4
"""A bound further than this multiple of the draws' range is not mapped, as that would lose
digits."""

ROOMY = 0.15
"""A box with this much room at both ends, in ranges of the draws, is left out too. The draws do not
feel it, and the map would bend whatever lies askew."""


@dataclass(frozen=True, eq=False)
class Support:
    """Each parameter x becomes log(x − low) − log(high − x), leaving out an end that is far.

    Attributes
    ----------
    has_low, has_high : which ends the map uses.
    units : what a parameter with neither is divided by, so that its squares stay in range.
    """

    lows: Array
    highs: Array
    has_low: Array
    has_high: Array
    units: Array

    @classmethod
    def of(cls, bounds: Any, points: Array) -> "Support":
        d = points.shape[1]
        pairs: list[Any] = [(None, None)] * d if bounds is None else list(bounds)
        if d == 1 and len(pairs) == 2 and not any(np.ndim(end) for end in pairs):
            pairs = [tuple(pairs)]
        pairs = [(None, None) if pair is None else pair for pair in pairs]
        if len(pairs) != d or any(np.shape(pair) != (2,) for pair in pairs):
            raise InputError(f"bounds must have one (low, high) for each of the {d} parameters.")
        ends = [
            [sign * np.inf if pair[k] is None else real(pair[k], "A bound") for pair in pairs]
            for k, sign in enumerate((-1, 1))
        ]
        (lows, highs) = np.array(ends)
        least = points.min(axis=0)
        most = points.max(axis=0)
        if (is_wrong := (least < lows) | (most > highs)).any():
            k = int(is_wrong.argmax())
            raise InputError(
                f"Parameter {k} has draws from {least[k]:g} to {most[k]:g}, "
                f"outside its bounds ({lows[k]:g}, {highs[k]:g}). Correct them, or their order."
            )
        ranges = most - least
        has_low, has_high = (
            (least - lows) / REMOTE_BOUND < ranges,
            (highs - most) / REMOTE_BOUND < ranges,
        )
        is_felt = np.isinf(lows) | np.isinf(highs)
        is_felt |= np.minimum(least - lows, highs - most) < ROOMY * ranges
        return cls(
            lows, highs, has_low & is_felt, has_high & is_felt, np.exp2(np.floor(np.log2(ranges)))
        )

    def _inside(self, x: Array) -> Array:
        """Move a point that has rounded to an end just inside it."""
        lows, highs = np.nextafter(self.lows, np.inf), np.nextafter(self.highs, -np.inf)
        return np.clip(
            x, np.where(self.lows == 0, 1e-300, lows), np.where(self.highs == 0, -1e-300, highs)
        )

    @np.errstate(all="ignore")
    def to_line(self, x: Array) -> Array:
        logs = np.where(self.has_low, _log_gaps(x - self.lows), 0)
        logs -= np.where(self.has_high, _log_gaps(self.highs - x), 0)
        return np.where(self.has_low | self.has_high, logs, x / self.units)

    @np.errstate(all="ignore")
    def from_line(self, t: Array) -> tuple[Array, Array]:
        """Return the parameters, and the log of the Jacobian dx/dt, or −inf beyond a far bound."""
        width, plain = self.highs - self.lows, t * self.units
        near = width * expit(-np.abs(t))
        cases = [self.has_low & self.has_high, self.has_low, self.has_high]
        between = np.where(t < 0, self.lows + near, self.highs - near)
        x = np.select(cases, [between, self.lows + np.exp(t), self.highs - np.exp(-t)], plain)
        log_slope = np.log(width) - np.logaddexp(0, t) - np.logaddexp(0, -t)
        logs = np.select(cases, [log_slope, t, -t], np.log(self.units))
        logs[(x < self.lows) | (x > self.highs)] = -np.inf
        return self._inside(x), logs.sum(axis=1)


def _log_gaps(gaps: Array) -> Array:
    """Take a draw that has rounded to an end to lie halfway from there to the nearest other."""
    draws = tuple(range(gaps.ndim - 1))
    return np.log(np.maximum(gaps, gaps.min(axis=draws, where=gaps > 0, initial=np.inf) / 2))
