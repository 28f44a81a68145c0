"""Any other continuous distribution, as a table that is quick to read in both directions.

The table holds g = asinh(logit F) against the coordinate t of ``Axis``. Power tails and
exponential tails are both gentle curves there, so a few thousand cubic pieces fit them.
"""

import math

import numpy as np
from scipy.interpolate import PPoly
from scipy.special import expit, exprel

from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.samplers.laws.closed import Law, logit_of_hazard
from elmcvx.samplers.laws.tails import TailSource

TABLE_TOLERANCE = 1e-10
MOST_NODES = 12_000
NOISY_DEPTH = 50.0
"""Noise in SciPy beyond this hazard ends the table there, and does not lower its accuracy."""
DEEPEST_HAZARD = 1e7
"""The largest hazard that the table is extended to."""


class Tabulated(Law):
    """Monotone cubic interpolation of a ``TailSource``. It keeps no SciPy object, so it pickles."""

    def __init__(self, source: TailSource) -> None:
        self._axis = source.axis
        nodes, error = _refined(source, _skeleton(source))
        self.accuracy = max(error, 3 * TABLE_TOLERANCE)
        # A table that runs as close to a finite end as floats do has nothing left to extrapolate.
        whole = np.isfinite(self.support) & ~self._axis.is_resolved(
            nodes[0, [0, -1]] * 1.1 + [-3, 3]
        )
        self.left_reach, self.reach = np.where(
            whole, np.inf, np.abs(np.sinh(nodes[1, [0, -1]]))
        ).tolist()
        t, g, slope = _mirrored(_extended(_mirrored(_extended(nodes))))
        self._forward, self._backward = _hermite(t, g, slope), _hermite(g, t, 1 / slope)
        self._slope = self._forward.derivative()

    @property
    def support(self) -> tuple[float, float]:
        return self._axis.low, self._axis.high

    def _logit(self, t: Array) -> Array:
        g = _read(self._forward, t)
        return np.where(np.isinf(t), t, np.sinh(g))

    def hazard(self, z: Array) -> Array:
        return np.logaddexp(0.0, self.logit(z))

    def logit(self, z: Array) -> Array:
        return self._logit(self._axis.t_of(z))

    def from_logit(self, v: Array) -> Array:
        return self._axis.x_of(_read(self._backward, np.arcsinh(v)))

    def quantile(self, y: Array) -> Array:
        return self.from_logit(logit_of_hazard(y))

    def log_pdf(self, z: Array) -> Array:
        t = self._axis.t_of(z)
        v = self._logit(t)
        rise = np.log(np.maximum(_read(self._slope, t), 0.0) * np.hypot(1.0, v))
        value = rise - np.logaddexp(0.0, v) - np.logaddexp(0.0, -v) - self._axis.log_stretch(t)
        return np.where(np.isinf(t), -np.inf, value)


def _read(curve: PPoly, at: Array) -> Array:
    return curve(np.clip(at, curve.x[0], curve.x[-1]))


def _nodes_at(source: TailSource, t: Array) -> Array:
    """Return the rows t, g and dg/dt, with t moved to where a float x really lies."""
    t = source.axis.t_of(source.axis.x_of(t))
    v, slope = source.logit(t)
    return np.array([t, np.arcsinh(v), slope / np.hypot(1.0, v)])


def _skeleton(source: TailSource) -> Array:
    """Walk outwards from the median, on each side for as long as the tail can be computed."""
    sides = []
    for sign in (-1.0, 1.0):
        parts, last = [], -np.inf
        for piece in np.array_split(source.axis.steps(sign, 0.08), 6):
            nodes = _nodes_at(source, piece)
            good = _usable(sign * nodes[1], last)
            parts.append(nodes[:, good])
            if not good.all():
                parts += _crept(source, np.hstack(parts)[:, -1:], piece[good.argmin()], sign)
                break
            last = (sign * nodes[1]).max(initial=last)
        sides.append(np.hstack(parts))
    if min(side.shape[1] for side in sides) < 4:
        raise InputError("its cdf and pdf could not be evaluated around the median")
    return np.hstack([sides[0][:, :0:-1], sides[1]])


def _usable(heights: Array, last: float) -> Array:
    rising = np.diff(heights, prepend=last) > -1e-9
    return np.logical_and.accumulate(rising & (heights < math.asinh(DEEPEST_HAZARD)))


def _crept(source: TailSource, last: Array, beyond: float, sign: float) -> list[Array]:
    """Return nodes from ``last`` up to where the tail gives out, which a long step overshot."""
    parts = []
    for _ in range(6 if last.size and sign * last[1, 0] < math.asinh(1e3) else 0):
        t = np.linspace(last[0, 0], beyond, 18)[1:]
        nodes = _nodes_at(source, t[:-1])
        count = int(_usable(sign * nodes[1], sign * last[1, 0]).sum())
        parts.append(nodes[:, :count])
        last = nodes[:, count - 1 : count] if count else last
        beyond = t[count]
    return parts


def _refined(source: TailSource, nodes: Array) -> tuple[Array, float]:
    """Split every cell that misses a point within it, and return the nodes with the error left."""
    fresh, worst, noisy = np.ones(nodes.shape[1], bool), 0.0, math.inf
    for _ in range(50):
        t, g, slope = nodes
        cells = np.flatnonzero((fresh[:-1] | fresh[1:]) & (np.diff(t) > 1e-13 * (1 + abs(t[1:]))))
        if not cells.size or len(t) + len(cells) > MOST_NODES:
            return (nodes[:, g < noisy], worst) if cells.size else (nodes, 0.0)
        # Off centre, since a cubic passes through the middle of any symmetric wiggle.
        new = _nodes_at(source, 0.53 * t[cells] + 0.47 * t[cells + 1])
        for part in (0.2, 0.8):  # At a cliff's foot there is a sliver where no digits are left.
            if len(lost := np.flatnonzero(np.isnan(new[1]))):
                new[:, lost] = _nodes_at(source, t[cells[lost]] + part * np.diff(t)[cells[lost]])
        there = _read(_hermite(t, g, slope), new[0]) - new[1]
        back = (_read(_hermite(g, t, 1 / slope), new[1]) - new[0]) * new[2]
        error = np.fmax(np.abs(there), np.abs(back))
        inside = (new[1] >= g[cells]) & (new[1] <= g[cells + 1])
        inside &= (new[0] > t[cells]) & (new[0] < t[cells + 1])
        # Far down the left tail, an error in logit F is a much smaller one in probability.
        felt = (error * expit(np.sinh(new[1])))[inside]
        deep = new[1, inside] > math.asinh(NOISY_DEPTH)
        worst = float(np.quantile(np.append(felt[~deep], 0.0), 0.9))
        noisy = new[1, inside][deep & (felt > 1e-4)].min(initial=math.inf)
        nodes = np.insert(nodes, cells[inside] + 1, new[:, inside], axis=1)
        fresh = np.insert(
            np.zeros(len(t), bool), cells[inside] + 1, error[inside] > 8 * TABLE_TOLERANCE
        )
    return nodes, 0.0


def _mirrored(nodes: Array) -> Array:
    return nodes[:, ::-1] * [[-1], [-1], [1]]


def _extended(nodes: Array) -> Array:
    """Continue the upper end, with the slope of logit F growing at the rate it last did."""
    t, g, slope = nodes
    v, rise = np.sinh(g), slope * np.cosh(g)
    back = int(np.searchsorted(v, 0.8 * v[-1])) - 1
    growth = np.log(rise[-1] / rise[back]) / (t[-1] - t[back])
    growth = growth if growth > 1e-6 and np.isfinite(growth) else 0.0
    last = rise[-1] if 0 < rise[-1] < np.inf else 1.0
    ahead = v[-1] / last * np.expm1(np.arange(0.01, 12, 0.01))
    beyond = v[-1] + last * ahead * exprel(growth * ahead)
    new = np.array([t[-1] + ahead, np.arcsinh(beyond), last * np.exp(growth * ahead)])
    new[2] /= np.hypot(1.0, beyond)
    return np.hstack([nodes, new[:, beyond < 1e100]])


def _hermite(x: Array, y: Array, slope: Array) -> PPoly:
    """Return the cubic pieces through these nodes, with slopes limited to keep it monotone."""
    x = np.maximum.accumulate(x)
    width = np.diff(x)
    keep = width > 0  # A gap in the support is a jump in the inverse.
    width, secant = width[keep], np.maximum(np.diff(y)[keep], 0.0) / width[keep]
    left, right = (np.fmin(ends[keep], 3 * secant) for ends in (slope[:-1], slope[1:]))
    cubic = (left + right - 2 * secant) / width**2
    square = (3 * secant - 2 * left - right) / width
    return PPoly(np.array([cubic, square, left, y[:-1][keep]]), np.append(x[:-1][keep], x[-1]))
