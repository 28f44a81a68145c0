"""Bounded parameters, mapped to the whole line."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from elmcvx.arguments import real
from elmcvx.arrays import Array
from elmcvx.errors import InputError


@dataclass(frozen=True, eq=False)
class Support:
    """Each parameter x becomes log(x − low) − log(high − x), leaving out an infinite end."""

    lows: Array
    highs: Array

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
        lows, highs = np.array(ends)
        for k in np.flatnonzero((points.min(axis=0) < lows) | (points.max(axis=0) > highs))[:1]:
            raise InputError(
                f"Parameter {k} has draws from {points[:, k].min():g} to {points[:, k].max():g}, "
                f"outside its bounds ({lows[k]:g}, {highs[k]:g}). Correct them, or their order."
            )
        return cls(lows, highs)

    def _inside(self, x: Array) -> Array:
        """Move a point that has rounded to an end just inside it."""
        lows, highs = np.nextafter(self.lows, np.inf), np.nextafter(self.highs, -np.inf)
        return np.clip(
            x, np.where(self.lows == 0, 1e-300, lows), np.where(self.highs == 0, -1e-300, highs)
        )

    @np.errstate(all="ignore")
    def to_line(self, x: Array) -> Array:
        x, has_low, has_high = self._inside(x), self.lows > -np.inf, self.highs < np.inf
        logs = np.where(has_low, np.log(x - self.lows), 0) - np.where(
            has_high, np.log(self.highs - x), 0
        )
        return np.where(has_low | has_high, logs, x)

    @np.errstate(all="ignore")
    def from_line(self, t: Array) -> tuple[Array, Array]:
        """Return the parameters, and the log of the Jacobian dx/dt at each point."""
        has_low, has_high, width = self.lows > -np.inf, self.highs < np.inf, self.highs - self.lows
        near = width * expit(-np.abs(t))
        cases = [has_low & has_high, has_low, has_high]
        between = np.where(t < 0, self.lows + near, self.highs - near)
        x = np.select(cases, [between, self.lows + np.exp(t), self.highs - np.exp(-t)], t)
        logs = np.select(
            cases, [np.log(width) - np.logaddexp(0, t) - np.logaddexp(0, -t), t, -t], 0.0
        )
        return self._inside(x), logs.sum(axis=1)
