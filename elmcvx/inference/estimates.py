"""A number with its error bar."""

import math
from dataclasses import dataclass

from scipy.special import stdtrit

from elmcvx.arguments import fraction
from elmcvx.display.numbers import to_error


def exp(log_value: float) -> float:
    """Return exp(``log_value``), as 0 or inf where a float cannot hold it."""
    return math.inf if log_value > 709.78 else math.exp(log_value)


@dataclass(frozen=True, repr=False)
class Estimate:
    """An estimate and its standard error.

    Attributes
    ----------
    value, std_error : float
    dof : float
        The degrees of freedom of the standard error: few chains give few.
    limits : (float, float)
        The range that the constraints allow.
    """

    value: float
    std_error: float
    dof: float = math.inf
    limits: tuple[float, float] = (-math.inf, math.inf)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return Student's interval, cut off at the limits."""
        quantile = float(stdtrit(min(self.dof, 1e9), (1 + fraction(level, "level")) / 2))
        if math.isinf(self.std_error):
            return self.limits
        half = quantile * self.std_error
        return max(self.value - half, self.limits[0]), min(self.value + half, self.limits[1])

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"{to_error(self.value, self.std_error, 7)} ± {self.std_error:.2g}"


@dataclass(frozen=True, repr=False)
class Ranged(Estimate):
    """An estimate that narrow inequalities bear on. Its interval is the shorter of two.

    One is that of ``released``, which ignores them. The other is that of ``held``, which takes them
    as equalities, widened by the most that they let the truth ``drift`` down and up.
    """

    released: Estimate = Estimate(0.0, math.inf)
    held: Estimate = Estimate(0.0, math.inf)
    drift: tuple[float, float] = (0.0, 0.0)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        low, high = self.held.interval(level)
        both = self.released.interval(level), (low + self.drift[0], high + self.drift[1])
        low, high = min(both, key=lambda ends: ends[1] - ends[0])
        return max(low, self.limits[0]), min(high, self.limits[1])
