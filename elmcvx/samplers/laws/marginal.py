"""One input's distribution: a law, with its location and scale."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.laws.closed import Law

ROUNDINGS = 4 * np.finfo(float).eps
"""The relative error that a few additions leave."""


@dataclass(frozen=True, repr=False)
class Marginal:
    """X = loc + scale · Z, where Z follows ``law``."""

    law: Law
    loc: float = 0.0
    scale: float = 1.0
    label: str = field(default="", compare=False)

    @property
    def low(self) -> float:
        return self.loc + self.scale * self.law.support[0]

    @property
    def high(self) -> float:
        return self.loc + self.scale * self.law.support[1]

    @property
    def trusted(self) -> tuple[float, float]:
        """The range of x in which the tails are computed, and a float still tells points apart."""
        if self.grain:
            reach = self.law.reach
            return -math.inf, float(self.quantile(reach)) if reach < math.inf else math.inf
        with np.errstate(all="ignore"):
            low, high = self._placed(
                self.law.from_logit(np.array([-self.law.left_reach, self.law.reach]))
            )
        ends = np.clip([self.low, self.high], -1e300, 1e300)
        margins = 16 * np.spacing(np.abs(ends)) + 1e-300
        return float(np.fmax(low, ends[0] + margins[0])), float(np.fmin(high, ends[1] - margins[1]))

    @property
    def step(self) -> float:
        return self.scale * self.law.step

    @property
    def grain(self) -> float:
        """Positive just if the law has atoms; see ``Law.grain``."""
        return self.scale * self.law.grain

    def __repr__(self) -> str:
        return self.label

    @np.errstate(all="ignore")
    def _growth(self, side: float, reach: float) -> float:
        """Return the slope of log |x| against the hazard, far out on one side."""
        far = min(0.9 * reach, 600.0)
        depths = np.linspace(far / 64, far, 64)
        logs = np.log(
            np.abs(self.law.from_logit(side * depths) - self.law.quantile(np.array(math.log(2))))
        )
        usable = np.flatnonzero(logs < 600)
        if math.isfinite(self.law.support[side > 0]) or len(usable) < 2:
            return math.inf if len(usable) < 2 and logs[-1] > 0 else 0.0
        first, last = usable[len(usable) // 2 - 1], usable[-1]
        return max(float((logs[last] - logs[first]) / (depths[last] - depths[first])), 0.0)

    @property
    def tail_index(self) -> float:
        """The ξ of an upper tail that falls as x^(−1/ξ). Moments from 1/ξ on are infinite."""
        return self._growth(1.0, self.law.reach)

    @property
    def left_tail_index(self) -> float:
        return self._growth(-1.0, self.law.left_reach)

    def shifted(self, by: float) -> "Marginal":
        return replace(self, loc=self.loc + by)

    def _standard(self, x: Array | float) -> Array:
        z = np.asarray(x, float)
        return z if (self.loc, self.scale) == (0, 1) else (z - self.loc) / self.scale

    def _placed(self, z: Array) -> Array:
        return z if (self.loc, self.scale) == (0, 1) else self.loc + self.scale * z

    @np.errstate(all="ignore")
    def hazard(self, x: Array | float) -> Array:
        """Return −log P(X ≥ x)."""
        low, high = self.law.support
        if self.grain:  # Sums and changes of unit round, and must not carry x past an atom.
            x = x - ROUNDINGS * (np.minimum(np.abs(x), 1e300) + abs(self.loc))
        z = np.maximum(self._standard(x), low)
        return self.law.hazard(z if math.isinf(high) or self.grain else np.minimum(z, high))

    @np.errstate(all="ignore")
    def quantile(self, y: Array | float) -> Array:
        """Return the x whose hazard is y."""
        return self._placed(self.law.quantile(np.asarray(y, float)))

    @np.errstate(all="ignore")
    def logit(self, x: Array | float) -> Array:
        """Return log(P(X ≤ x) / P(X > x)), which keeps its digits in both tails."""
        return self.law.logit(np.clip(self._standard(x), *self.law.support))

    @np.errstate(all="ignore")
    def from_logit(self, v: Array) -> Array:
        return self._placed(self.law.from_logit(v))

    @np.errstate(all="ignore")
    def log_pdf(self, x: Array | float) -> Array:
        z = self._standard(x)
        inside = np.clip(z, *self.law.support)
        value = self.law.log_pdf(inside) - math.log(self.scale)
        return np.where((z == inside) & np.isfinite(z), value, -np.inf)

    @np.errstate(all="ignore")
    def from_normal(self, u: Array) -> Array:
        """Return the x at the same quantile as the standard normal u."""
        return self._placed(self.law.from_normal(u))

    @np.errstate(all="ignore")
    def exposed(self, u: Array) -> Array:
        return self._placed(self.law.exposed(u))
