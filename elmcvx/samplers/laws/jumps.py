"""Reading a user's own distribution function: where it jumps, and whether its density agrees."""

import math
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.samplers.laws.axis import Function

JUMP_ROUNDING = 1e-14
"""The absolute error of a tail that may have been worked out as 1 − cdf, with room to spare."""

LEAST_ATOM = 1e-7
"""A jump of less than this share of the tail that it lies in cannot be told from a cdf's noise."""

MOST_ROUGH_CELLS = 50_000
"""More rough cells at once than this are noise, or else better given as an array."""

BROKEN_LINE = 3e-8
"""The relative error in either tail that is allowed to a broken line through the cdf."""

DISAGREEMENT = 0.01
"""The relative difference at which a density disagrees with the slope of its cdf."""
IN_A_ROW = 4
"""A density is wrong if it disagrees at this number of neighbouring points. Fewer could be
kinks."""

# Uneven places, so that no pattern of equal jumps can pass for a polynomial.
_PROBE_PLACES = np.array([0.0, 0.11, 0.29, 0.5, 0.68, 0.87, 1.0])
_QUARTICS = np.linalg.qr(np.vander(_PROBE_PLACES, 5))[0]


@dataclass(frozen=True, eq=False)
class Tails:
    """P(X ≤ x) and P(X > x), as the user's law gives them."""

    cdf: Function
    sf: Function

    def crossing(self, tail: Array, side: float) -> Array:
        """Return where the upper (side 1) or lower (side −1) tail falls to each size.

        SciPy's own inverse is a slow search that can fail at a jump, so this one bisects asinh x.
        """
        inner, outer = np.full(len(tail), -700.0), np.full(len(tail), 700.0)
        for _ in range(64):
            middle = (inner + outer) / 2
            is_short = (self.sf if side > 0 else self.cdf)(side * _unfolded(middle)) > tail
            inner, outer = np.where(is_short, middle, inner), np.where(is_short, outer, middle)
        return side * _unfolded(outer)

    def landmarks(self) -> Array:
        """Return points that cut the law into cells, as far out as 1 − cdf has any digits."""
        sizes = np.append(np.linspace(0.5, 0.05, 19), np.geomspace(0.03, 1e-13, 40))
        return np.unique([self.crossing(sizes, side) for side in (-1.0, 1.0)])

    def signed(self, x: Array, is_upper: Array) -> Array:
        """Return the cdf, less 1 where ``is_upper``: it rises as the cdf does, with more digits."""
        found = np.empty(x.shape)
        is_upper = np.broadcast_to(is_upper, x.shape)
        found[is_upper], found[~is_upper] = -self.sf(x[is_upper]), self.cdf(x[~is_upper])
        return found


def _unfolded(t: Array) -> Array:
    return 1e-100 * np.sinh(t)  # Straight only near 0, so that a law in tiny units is resolved.


def jumps(tails: Tails, landmarks: Array, ends: tuple[float, float]) -> Array:
    """Return the pairs of neighbouring floats, in rows, between which the cdf jumps.

    A cell on which the cdf is nearly a polynomial has no jump. The others are halved: a kink soon
    looks straight, and a jump never does.
    """
    spread = np.ptp(landmarks) or abs(landmarks[0]) or 1.0
    margins = [landmarks[0] - spread, landmarks[-1] + spread]
    edges = np.unique([*landmarks, *margins, *filter(math.isfinite, ends), 0.0])
    lows, highs, found = edges[:-1], edges[1:], []
    is_upper = tails.cdf(lows) > 0.5
    while 0 < len(lows) <= MOST_ROUGH_CELLS:
        x = lows[:, None] + (highs - lows)[:, None] * _PROBE_PLACES
        x[:, -1] = highs
        values = tails.signed(x, is_upper[:, None])
        misfit = np.abs(values - values @ _QUARTICS @ _QUARTICS.T).max(axis=1)
        rough = misfit > LEAST_ATOM / 10 * np.abs(values).max(axis=1) + JUMP_ROUNDING
        lows, highs, is_upper = lows[rough], highs[rough], is_upper[rough]
        # Halving would take a thousand steps to reach the floats next to 0.
        at_zero = lows * highs == 0
        middles = (lows + highs) * np.where(at_zero & (highs - lows < 1e-6 * spread), 1e-6, 0.5)
        is_done = (middles <= lows) | (middles >= highs)
        found.append(np.column_stack([lows, highs, is_upper])[is_done])
        lows, middles, highs = lows[~is_done], middles[~is_done], highs[~is_done]
        lows, highs = np.append(lows, middles), np.append(middles, highs)
        is_upper = np.tile(is_upper[~is_done], 2)
    if len(lows):
        raise InputError("its cdf is noisy or has too many jumps (give data as an array)")
    pairs = np.vstack(found)
    pairs = pairs[np.argsort(pairs[:, 0])]
    # An infinite density also rises between two floats, but then goes on rising around them.
    own, around = (
        np.diff(tails.signed(pairs[:, :2] + k * np.diff(pairs[:, :2]) * [-1, 1], pairs[:, 2:] > 0))
        for k in (0, 1_000)
    )
    if np.any(own < -1e-6):
        raise InputError(f"its cdf falls at {pairs[own.argmin(), 1]:g}")
    return pairs[((own > 0) & (own > 0.99 * around))[:, 0], :2]


def broken_line(tails: Tails, edges: Array, pairs: Array) -> tuple[Array, Array]:
    """Return the edges and masses of a histogram that follows the cdf between these ``edges``."""
    edges = np.union1d(edges, pairs)
    median = float(tails.crossing(np.array([0.5]), 1.0)[0])
    lows, highs = edges[:-1], edges[1:]
    while len(lows) and len(edges) < 20 * MOST_ROUGH_CELLS:
        # Two places, since a line passes through the middle of any symmetric wiggle.
        x = np.column_stack([lows, 0.7 * lows + 0.3 * highs, (lows + highs) / 2, highs])
        values = tails.signed(x, lows[:, None] >= median)
        line = values[:, :1] + (values[:, 3:] - values[:, :1]) * [0.3, 0.5]
        allowed = BROKEN_LINE * np.abs(values).max(axis=1) + JUMP_ROUNDING
        rough = np.abs(values[:, 1:3] - line).max(axis=1) > allowed
        lows, _, middles, highs = x[rough & (lows < x[:, 2]) & (x[:, 2] < highs)].T
        edges = np.append(edges, middles)
        lows, highs = np.append(lows, middles), np.append(middles, highs)
    edges = np.sort(edges)
    cells = np.column_stack([edges[:-1], edges[1:]])
    masses = np.diff(tails.signed(cells, cells[:, :1] >= median))[:, 0]
    if masses.min() < -1e-9:
        raise InputError(f"its cdf falls near {edges[masses.argmin()]:g}")
    # Each jump closes up to a cell of no width, at the rounder of its two floats.
    for pair in pairs:
        place = np.searchsorted(edges, pair[0])
        edges[place : place + 2] = min(pair.tolist(), key=lambda end: len(repr(end)))
    return edges, np.maximum(masses, 0.0)


def require_agreement(tails: Tails, log_pdf: Function, landmarks: Array) -> None:
    """Refuse a law whose density, cdf and survival function describe different laws."""
    widths = np.diff(landmarks)
    x = landmarks[:-1] + 0.47 * widths
    below, above = tails.cdf(x), tails.sf(x)
    if (is_wrong := np.abs(below + above - 1) > 1e-5).any():
        k = int(is_wrong.argmax())
        raise InputError(f"its cdf and sf add up to {below[k] + above[k]:g} at {x[k]:g}")
    steps = 0.02 * np.minimum(widths, np.abs(x) + 1e-3 * widths)
    rises = np.diff(tails.signed(x[:, None] + steps[:, None] * [-1, 1], below[:, None] > 0.5))[:, 0]
    expected = 2 * steps * np.exp(log_pdf(x))
    is_off = (
        np.abs(rises - expected) > DISAGREEMENT * np.maximum(rises, expected) + 100 * JUMP_ROUNDING
    )
    runs = np.convolve(is_off, np.ones(IN_A_ROW), "valid") if len(x) >= IN_A_ROW else np.zeros(0)
    if (is_wrong := runs == IN_A_ROW).any():
        k = int(is_wrong.argmax())
        raise InputError(
            f"its pdf at {x[k]:g} is {expected[k] / (2 * steps[k]):g}, but its cdf has the slope "
            f"{rises[k] / (2 * steps[k]):g} there"
        )
