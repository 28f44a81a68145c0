"""Bounds that hold with certainty, from rounding every term to a grid.

Rounding each term down to a multiple of h gives a sum K·h with K·h ≤ S < (K + d)·h, so the law of
K brackets P(S ≥ γ) from both sides. That law comes from direct convolution, whose terms are all
positive and lose no digits as an FFT would. An exponential tilt keeps it within a float's range.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from elmcvx.arguments import whole
from elmcvx.arrays import Array, Name
from elmcvx.display.numbers import from_log
from elmcvx.errors import ElmWarning, InputError, emit
from elmcvx.knowledge.constraints import Constraint
from elmcvx.knowledge.terms import log_ell
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.sums import SumExceeds, independent_sum
from elmcvx.samplers.laws.marginal import Marginal

MOST_RESOLUTION = 1 << 19
FLUSHED = 1e-150
"""Smaller tilted masses are set to zero, and the upper bound allows for them."""


@dataclass(frozen=True, repr=False)
class Bracket:
    """log_lower ≤ log P ≤ log_upper."""

    log_lower: float
    log_upper: float

    @property
    def lower(self) -> float:
        return math.exp(self.log_lower)

    @property
    def upper(self) -> float:
        return math.exp(self.log_upper)

    def constraints(self, name: Name = "target") -> list[Constraint]:
        """Return the bounds as constraints on the density whose constant is the probability."""
        found = []
        if self.log_lower > -math.inf:
            found.append((log_ell(name) >= self.log_lower).with_label("certain lower bound"))
        return [*found, (log_ell(name) <= self.log_upper).with_label("certain upper bound")]

    def __repr__(self) -> str:
        return f"{from_log(self.log_lower, 5)} ≤ P ≤ {from_log(self.log_upper, 5)}"


@dataclass(frozen=True)
class _Tilted:
    """P(min(K, R) = k) = masses[k] · exp(log_scale − tilt · k / R), short by ``lost`` in all."""

    masses: Array
    tilt: float
    log_scale: float
    lost: float

    def tidied(self) -> "_Tilted":
        total = max(self.masses.sum(), FLUSHED)
        masses = np.where(self.masses < FLUSHED * total, 0.0, self.masses / total)
        lost = self.lost / total + len(masses) * FLUSHED
        return _Tilted(masses, self.tilt, self.log_scale + math.log(total), lost)

    def plus(self, other: "_Tilted") -> "_Tilted":
        top = len(self.masses) - 1
        masses = np.convolve(self.masses, other.masses)
        masses[top] = masses[top:] @ np.exp(-self.tilt * np.arange(top + 1) / top)
        lost = self.lost + other.lost + self.lost * other.lost
        return _Tilted(
            masses[: top + 1], self.tilt, self.log_scale + other.log_scale, lost
        ).tidied()

    def times(self, count: int) -> "_Tilted":
        if count == 1:
            return self
        doubled = self.plus(self).times(count // 2)
        return doubled.plus(self) if count % 2 else doubled

    def log_tail(self, cells: int, generous: bool) -> float:
        """Return log P(K > R − cells)."""
        top = len(self.masses) - 1
        masses = self.masses[-cells:].copy()
        masses[0] += generous * self.lost
        below = np.arange(len(masses))[::-1] / top
        return float(logsumexp(np.log(masses) + self.tilt * (below - 1))) + self.log_scale


def bounds(event: Exceeds, resolution: int = 16_384) -> Bracket:
    """Return a lower and an upper bound on the probability that an independent sum exceeds γ.

    The grid has ``resolution`` cells. The bracket's width falls as 1 / resolution, and the time
    grows as its square.

    Parameters
    ----------
    event : SumExceeds
        A sum of independent terms.
    resolution : int
        The number of cells.

    Returns
    -------
    Bracket
        Has ``lower``, ``upper``, their logs, and ``constraints()`` for a model.
    """
    event = independent_sum(event, "bounds()", discrete=True)
    cells = whole(resolution, "resolution", 2)
    if cells > MOST_RESOLUTION:
        raise InputError(
            f"resolution is at most {MOST_RESOLUTION:,}; for more digits use 'quadrature'."
        )
    bracket = _bracket(event, cells)
    if bracket.log_upper > -math.inf and (doubt := event.doubt(-bracket.log_upper)):
        emit([ElmWarning(f"These bounds are not certain. {doubt}")])
    return bracket


@np.errstate(under="ignore", divide="ignore", invalid="ignore")
def _bracket(event: SumExceeds, cells: int) -> Bracket:
    inputs = event.inputs
    if (exact := event.exact) is not None:
        slack = inputs.accuracy * -exact if math.isfinite(exact) else 0.0
        return Bracket(exact - slack, exact + slack)
    # A long left tail is cut off at this hazard. Given that no term falls in it the event is more
    # likely, by Harris's inequality, so only the lower bound has to pay for the cut.
    cut = min(50 / cells, 0.1) / event.d
    lows = np.array([marginal.low for marginal in inputs.marginals])
    starts = inputs.quantile(np.full(event.d, cut))
    if not (starts - lows).sum() >= 0.2 * (event.level - lows.sum()):
        starts = lows
    paid = float(inputs.hazard(starts).sum())
    span = event.level - starts.sum()
    if span <= 0:
        return Bracket(-paid * (1 + 1e-9), 0.0)
    grid = np.arange(cells + 1) / cells
    logs = [_log_masses(law, starts[where[0]] + span * grid) for law, where in inputs.groups]
    sizes = [len(where) for _, where in inputs.groups]

    def chernoff(root: float) -> float:
        tilt = math.expm1(root)
        return sum(n * logsumexp(row + tilt * grid) for n, row in zip(sizes, logs)) - tilt

    tilt = math.expm1(minimize_scalar(chernoff, bounds=(0.0, 20.0), method="bounded").x)
    terms = [_tilted(row + tilt * grid, tilt).times(n) for n, row in zip(sizes, logs)]
    total = reduce(_Tilted.plus, terms)
    lower, upper = total.log_tail(1, False) - paid, total.log_tail(event.d, True)
    slack = event.d * (10 * inputs.accuracy * (1 + abs(upper) + tilt) + 1e-15 * cells)
    return Bracket(lower - slack, min(upper + slack, 0.0))


def _log_masses(marginal: Marginal, edges: Array) -> Array:
    """Return the log probability of each cell, given the first edge is passed; the last is open."""
    hazards = np.maximum.accumulate(marginal.hazard(edges))
    logs = np.log(-np.expm1(-np.diff(hazards, append=np.inf))) - hazards + hazards[0]
    return np.where(np.isinf(hazards), -np.inf, logs)


def _tilted(logs: Array, tilt: float) -> _Tilted:
    return _Tilted(np.exp(logs - logs.max()), tilt, float(logs.max()), 0.0).tidied()
