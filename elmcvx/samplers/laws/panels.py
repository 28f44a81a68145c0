"""The integral of a density from each point outwards, in logs.

The tail is cut into panels, which are halved until the rule on each agrees with that on its halves,
and with the fall of SciPy's own tail across it. So a gap, a kink or a second mode is found if
either the density or the tail shows it. Beyond the panels the density is taken to decay steadily.
"""

import numpy as np
from numpy.polynomial import laguerre, legendre

from elmcvx.arrays import Array
from elmcvx.samplers.laws.axis import Function
from elmcvx.weights import log_sum

LOG_FAR_TAIL = -11.0
"""The log of the tail below which 1 − cdf has too few digits."""
DEEP = -850.0
"""The log-density at which the panels end. No weight of a mixture can be so small."""
LOG_AIMED_ERROR, LOG_USABLE_ERROR = np.log(1e-11), np.log(1e-8)
"""The log relative error that is aimed at, and beyond which an integral is NaN."""
MOST_ROUGH = 300
"""More rough panels at once than this mean a noisy density, so the aim is lowered."""
PANELS_AT_ONCE = 8
"""How many panels at once are searched for mass that only SciPy's tail has shown."""

_LAST = legendre.Legendre.basis(9)
# Lobatto's rule holds both ends, so that a jump just inside a panel is not missed.
_PANEL_PLACES = (np.concatenate([[-1.0], np.sort(_LAST.deriv().roots().real), [1.0]]) + 1) / 2
_LOG_WEIGHTS = -np.log(90 * _LAST(2 * _PANEL_PLACES - 1) ** 2)
_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = laguerre.laggauss(32)


def is_complement(tail: Array) -> Array:
    """A complement 1 − p is always a multiple of 2⁻⁵³, and a small tail in its own right is not."""
    return (1 - (1 - tail) == tail) | ~(tail > 1e-290)


def _from_the_end(logs: Array, last: float) -> Array:
    return np.logaddexp.accumulate(np.append(logs, last)[::-1])[::-1]


class TailIntegral:
    """Gives log ∫ exp(log_density) from s onwards, or NaN if that is not known to eight digits."""

    def __init__(self, log_density: Function, tail: Function, steps: Array) -> None:
        self._log_density, self._tail = log_density, tail
        self._edges, remainder, unknown = self._scanned(steps)
        masses, errors = self._refined(remainder)
        self._beyond = _from_the_end(masses, remainder)
        self._doubts = _from_the_end(errors, unknown)

    def __call__(self, s: Array) -> Array:
        after = np.searchsorted(self._edges, s)
        found = np.full(len(s), np.nan)
        outside = (after == len(self._edges)) | (self._beyond[after - 1] < DEEP + 40) & (after > 0)
        found[outside] = self._decaying(s[outside])
        inside = np.flatnonzero(~outside)
        inside = inside[self._beyond[after[inside]] < LOG_FAR_TAIL]
        after = after[inside]
        values = np.logaddexp(self._rule(s[inside], self._edges[after]), self._beyond[after])
        found[inside] = np.where(
            self._doubts[np.maximum(after - 1, 0)] < values + LOG_USABLE_ERROR, values, np.nan
        )
        return found

    def _rule(self, lows: Array, highs: Array) -> Array:
        logs = self._log_density(lows + (highs - lows) * _PANEL_PLACES[:, None])
        logs = np.where(logs < np.inf, logs, -np.inf)
        return log_sum(logs + _LOG_WEIGHTS[:, None]) + np.log(highs - lows)

    def _scanned(self, steps: Array) -> tuple[Array, float, float]:
        """Return the first edges, the log of the mass beyond them, and the log of its error."""
        heights = np.zeros(0)
        for piece in np.array_split(steps, 6):
            heights = np.append(heights, self._log_density(piece))
            end = steps[len(heights) - 1 : len(heights)]
            # Some families are slow or fail at absurd x, so stop once nothing more is to be seen.
            if end - steps[0] > 9 and not (heights[-1] > DEEP or 1e-12 < self._tail(end) < 0.4):
                break
        tails = self._tail(steps[: len(heights) : 4])
        shown = 4 * np.flatnonzero((tails > 1e-12) & (tails <= np.minimum.accumulate(tails)))
        is_deep = (heights > DEEP) & (heights < np.inf)
        last = np.append(np.flatnonzero(is_deep), shown).max(initial=0)
        edges = steps[: last + 6]
        if np.isfinite(remainder := float(self._decaying(edges[-1:])[0])):
            return edges, remainder, -np.inf
        if last == len(steps) - 1 > 0 and (fall := heights[-2] - heights[-1]) > 0:
            # Floats go no nearer to the end, and by now the density decays at a fixed rate.
            remainder = float(heights[-1] - np.log(fall / (steps[-1] - steps[-2])))
            return edges, remainder, remainder + LOG_AIMED_ERROR
        # The density underflows or stops. What is lost is at most like its last value.
        fine = np.linspace(steps[last], edges[-1], 200)
        seen = np.append(heights[last], self._log_density(fine))
        return edges, -np.inf, float(seen[np.isfinite(seen)][-1:].max(initial=DEEP))

    def _refined(self, remainder: float) -> tuple[Array, Array]:
        """Halve the rough panels; return the log of each panel's mass and of its error."""
        edges = self._edges
        masses, tails = self._rule(edges[:-1], edges[1:]), self._tail(edges)
        errors, tolerance = masses.copy(), LOG_AIMED_ERROR
        for _ in range(50):
            beyond = _from_the_end(masses, remainder)
            far = beyond[1:] < LOG_FAR_TAIL + 1
            floor = np.maximum(beyond[1:], np.maximum(beyond[:-1] - 100, DEEP))
            excess = np.where(far, errors - floor, -np.inf)
            while np.count_nonzero(rough := excess > tolerance) > MOST_ROUGH:
                tolerance += np.log(100)
            noise = np.where(is_complement(tails[:-1]), 1e-14, 1e-6 * tails[:-1])
            missing = np.nan_to_num((-np.diff(tails) - 1.001 * np.exp(masses)) / noise)
            missing[~(far & (tails[:-1] < 0.6) & (tails[1:] >= 0))] = 0.0
            searched = np.argsort(missing)[-PANELS_AT_ONCE:]
            rough[searched[missing[searched] > 1]] = True
            at = np.flatnonzero(rough & (np.diff(edges) > 1e-14 * (1 + np.abs(edges[1:]))))
            if not len(at):
                break
            middles = (edges[at] + edges[at + 1]) / 2
            left, right = self._rule(edges[at], middles), self._rule(middles, edges[at + 1])
            low, high = np.sort([np.logaddexp(left, right), masses[at]], axis=0)
            gaps = np.where(high > low, high + np.log(-np.expm1(low - high)), -np.inf)
            masses[at], errors[at] = left, gaps
            masses, errors = np.insert(masses, at + 1, right), np.insert(errors, at + 1, gaps)
            edges = np.insert(edges, at + 1, middles)
            tails = np.insert(tails, at + 1, self._tail(middles))
        self._edges = edges
        return masses, errors

    def _decaying(self, s: Array) -> Array:
        """Integrate outwards from s, by Gauss–Laguerre at the density's own rate of decay."""
        here = self._log_density(s)
        rate = (here - self._log_density(s + 1e-3)) / 1e-3
        usable = (rate > 0) & np.isfinite(rate)
        result = np.full(len(s), np.nan)
        logs = self._log_density(s[usable] + _LAGUERRE_NODES[:, None] / rate[usable])
        leads = (_LAGUERRE_NODES + np.log(_LAGUERRE_WEIGHTS))[:, None]
        total = log_sum(np.where(logs < np.inf, logs, -np.inf) + leads) - np.log(rate[usable])
        # A density that underflows within the range of the integral would cut it short.
        result[usable] = np.where(
            np.isfinite(logs[_LAGUERRE_NODES < 25]).all(axis=0), total, np.nan
        )
        return result
