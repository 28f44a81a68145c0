"""A deterministic reference for independent sums whose terms are bounded below.

With T_k(x) the chance that the first k terms exceed x, and y the hazard of term k,

    T_k(x) = exp(−H(x)) + ∫ exp(−y) · T_(k−1)(x − Q(y)) dy   over 0 < y < H(x).

Each −log T_k is held as polynomial pieces in log x. The pieces and the panels of the integral are
both halved until their last Legendre coefficients are small.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import PPoly

from elmcvx.arrays import Array
from elmcvx.inference.estimates import Estimate
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.sums import independent_sum
from elmcvx.samplers.laws.marginal import Marginal

ORDER = 10
_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_PLACES = (_NODES + 1) / 2
_LAST_TWO = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1))[-2:].T
_NEAR_ENDS = 16.0 ** -np.arange(0.25, 11)
Hazard = Callable[[Array], Array]


@dataclass(frozen=True)
class _Recursion:
    """Probabilities below exp(−depth) cannot matter, and are floored far beneath it."""

    gamma: float
    depth: float
    tolerance: float

    def convolved(self, before: Hazard, end: float, term: Marginal, x: Array) -> Array:
        """Return −log P(earlier terms + this one ≥ x), where the earlier sum is below ``end``."""
        top = np.minimum(term.hazard(x), self.depth + 40)[:, None]
        splits = np.outer(x, np.concatenate([_NEAR_ENDS[:5], 1 - _NEAR_ENDS[1:]]))
        if end < self.gamma:
            splits = np.hstack([splits, x[:, None] - end * (1 - np.append(_NEAR_ENDS[:5], 0.0))])
        fixed = np.minimum(np.array([0.0, 1e-6, 1e-3, 0.1, 2.0, 8.0, 24.0, np.inf]), top)
        edges = np.sort(np.hstack([np.minimum(term.hazard(splits), top), fixed]), axis=1)
        owners, panels = np.nonzero(np.diff(edges, axis=1) > 0)
        lows, widths = edges[owners, panels], np.diff(edges, axis=1)[owners, panels]
        done = -top[:, 0]
        for halving in range(40, -1, -1):
            y = lows[:, None] + widths[:, None] * _PLACES
            logs = -y - before(x[owners, None] - term.quantile(y))
            peaks = np.maximum(logs.max(axis=1), -1e300)
            values = np.exp(logs - peaks[:, None])
            scales = peaks + np.log(widths)
            parts, totals = scales + np.log(values @ _WEIGHTS / 2), done.copy()
            np.logaddexp.at(totals, owners, parts)
            errors = scales + np.log(np.abs(values @ _LAST_TWO).sum(axis=1))
            allowed = np.maximum(totals, -self.depth)[owners] + math.log(100 * self.tolerance)
            rough = (errors > allowed) & (halving > 0) & (len(owners) < 1 << 18)
            np.logaddexp.at(done, owners[~rough], parts[~rough])
            if not rough.any():
                break
            owners, widths = np.tile(owners[rough], 2), np.tile(widths[rough] / 2, 2)
            lows = np.append(lows[rough], lows[rough] + widths[: rough.sum()])
        return -done

    def interpolated(self, before: Hazard, end: float, term: Marginal) -> Hazard:
        """Return ``convolved`` as a function that is quick to read, for x up to γ."""
        edges = np.array([-40.0, -28, -20, -14, -10, -7, -4.5, -2.5, -1, 0])
        if end + term.high < self.gamma:
            near = (end + term.high) * (1 - np.append(_NEAR_ENDS[:8], 0.0))
            edges = np.union1d(edges, np.maximum(np.log(near / self.gamma), edges[0]))
        lows, widths, kept = edges[:-1], np.diff(edges), []
        while len(lows):
            x = self.gamma * np.exp(lows[:, None] + widths[:, None] * _PLACES)
            values = self.convolved(before, end, term, x.ravel()).reshape(x.shape)
            errors = np.log(np.expm1(np.minimum(np.abs(values @ _LAST_TWO).sum(axis=1), 700)))
            # An error matters less where the probability is negligible, or x is far below γ.
            leeway = np.maximum(values.min(axis=1) - self.depth, 0.0)
            leeway += np.maximum(-lows - widths - 2 * math.log(10 + self.depth), 0.0)
            rough = (
                (errors > math.log(self.tolerance) + leeway) & (widths > 1e-10) & (len(lows) < 400)
            )
            powers = np.linalg.solve(np.vander(_PLACES), values.T).T
            powers /= widths[:, None] ** np.arange(ORDER - 1, -1, -1)
            kept.append(np.column_stack([lows, powers])[~rough])
            widths = np.tile(widths[rough] / 2, 2)
            lows = np.append(lows[rough], lows[rough] + widths[: rough.sum()])
        table = np.vstack(kept)
        table = table[np.argsort(table[:, 0])]
        pieces = PPoly(table[:, 1:].T, np.append(table[:, 0], 0.0))
        return lambda x: pieces(np.log(np.maximum(x / self.gamma, math.exp(edges[0]))))

    def log_probability(self, terms: list[Marginal]) -> float:
        hazard: Hazard = terms[0].hazard
        end = terms[0].high
        for term in terms[1:-1]:
            hazard, end = self.interpolated(hazard, end, term), end + term.high
        return -float(self.convolved(hazard, end, terms[-1], np.array([self.gamma]))[0])


@np.errstate(under="ignore", divide="ignore")
def quadrature(given: Exceeds) -> Estimate:
    """Return log P, with its distance from a run at a much looser tolerance as the error."""
    event = independent_sum(given, "The quadrature", bounded_below=True)
    marginals = event.inputs.marginals
    terms = [marginal.shifted(-marginal.low) for marginal in marginals]
    gamma = event.level - sum(marginal.low for marginal in marginals)
    rough = _Recursion(gamma, event.depth, 1e-7).log_probability(terms)
    tolerance = min(max(1e-10, 10 * event.inputs.accuracy * (1 - rough)), 1e-8)
    fine = _Recursion(gamma, min(event.depth, 1 - rough), tolerance).log_probability(terms)
    return Estimate(fine, abs(fine - rough) + tolerance)
