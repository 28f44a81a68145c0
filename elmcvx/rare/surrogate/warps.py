"""Rising maps of the scores, one of which may make them easier to predict."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.events.event import HUGE

WARPS = ("none", "log", "tame", "tame above")
"""None; the log of scores of one sign; and asinh, centred on γ or on the low scores."""
REMOTE = 1e100
"""A threshold more than this many times the largest score is taken to be there."""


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
        unit = float(np.abs(scores[sane]).max())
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
        return cls(values, float(threshold), float((logs[:-1] - np.log(spread)).sum()))
