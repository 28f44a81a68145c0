"""Rising maps of the scores, one of which may make them easier to predict."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.events.event import HUGE

WARPS = ("none", "log", "tame", "tame above")
"""None; the log of scores of one sign; and asinh, centred on γ or on the low scores."""
REMOTE = 1e100
"""A threshold more than this many times the largest score is taken to be there."""

WARP_GRAIN = 2.0**-22
"""Warped scores are rounded to this, far below the least noise. A score's own unit changes only
their last digits, which the tuning would otherwise amplify."""


@dataclass(frozen=True, eq=False)
class Warped:
    """Scores and their threshold after a warp, with mean 0 and variance 1."""

    values: Array
    threshold: float
    log_jacobian: float

    @classmethod
    def of(cls, warp: str, scores: Array, level: float) -> "Warped | None":
        """Return None if the warp does not apply."""
        sane = np.abs(scores) < HUGE
        # A score that takes steps is at γ throughout a band, whose middle is what a fit sees.
        if np.count_nonzero(scores == level) > 1 and np.any(below := sane & (scores < level)):
            level = (level + scores[below].max()) / 2
        if not (unit := float(np.abs(scores[sane]).max(initial=0.0))):
            return None
        level = min(max(level, -REMOTE * unit), REMOTE * unit) / unit
        y = np.append(scores[sane] / unit, level)
        if warp == "log":
            if not (np.all(y > 0) or np.all(y < 0)):
                return None
            y, logs = np.sign(y) * np.log(np.abs(y)), -np.log(np.abs(y))
        elif warp == "none":
            logs = np.zeros(len(y))
        else:
            low = np.quantile(y, 0.1)
            scale = max(abs(level - low), 1e-3 * y.std()) / 2
            y = (y - (level if warp == "tame" else low)) / scale
            y, logs = np.arcsinh(y), -np.log(scale * np.hypot(1.0, y))
        mean, spread = y[:-1].mean(), y[:-1].std()
        if not spread > 0:  # Seen from so remote a threshold, the scores are all alike.
            return None
        threshold, values = (y[-1] - mean) / spread, np.empty(len(scores))
        values[sane] = (y[:-1] - mean) / spread
        values[~sane] = threshold + np.sign(scores[~sane]) / 2
        log_jacobian = float((logs[:-1] - np.log(spread)).sum())
        return cls(_rounded(values), float(_rounded(threshold)), log_jacobian)

    @classmethod
    def plain(cls, scores: Array, level: float) -> "Warped":
        """Return the scores unwarped, even if they never vary."""
        side = -1e3 if scores[0] >= level else 1e3
        return cls.of("none", scores, level) or cls(np.zeros(len(scores)), side, 0.0)


def _rounded(values: Array) -> Array:
    return np.round(values / WARP_GRAIN) * WARP_GRAIN
