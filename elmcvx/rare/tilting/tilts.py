"""Exponential tilts that between them cover every way for a sum to be large.

Cut the range of the largest term into cells. Within a cell the others are capped, so they have an
exponential tilt even if their tails are heavy, and Chernoff's bound on the cell's probability picks
its strength θ. A mixture of these tilts has bounded importance weights. Tilts are held as tables on
a grid of hazards, which makes their constants exact for any marginal.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.tilting.largest import Largest
from elmcvx.samplers.laws.marginal import Marginal

UNTILTED_GAP = 16.0
"""A cell whose log bound is this far below the largest needs no tilt."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Bins of hazard with edges (b · unit)^power, and each group's centred ``values`` in them.

    The power is 2, or 4 if there is a left tail to resolve, which lies at hazards near 0.
    """

    unit: float
    power: int
    edges: Array
    log_masses: Array
    unclipped: Array
    values: Array

    @classmethod
    def of(cls, laws: Sequence[Marginal], centres: Array, deepest: float, ceiling: float) -> "Grid":
        """Beyond the ``ceiling`` a larger value helps no further, and could overflow."""
        power = 2 if all(law.low > -math.inf for law in laws) else 4
        bins = power * int(np.clip(40 * math.sqrt(deepest), 512, 8_192))
        unit = deepest ** (1 / power) / bins
        edges = (np.arange(bins + 1) * unit) ** power
        middles = (edges[1:] + edges[:-1]) / 2
        # A bin that holds a step takes its upper value, or a tilt would leave that part out.
        values = np.array([law.quantile(edges[1:] if law.grain else middles) for law in laws])
        whole = np.clip(values - centres[:, None], -1e150, 1e305)
        values = np.minimum(whole, ceiling)
        return cls(
            unit, power, edges, np.log(-np.expm1(-np.diff(edges))) - edges[:-1], whole, values
        )

    def bins(self, y: Array) -> Array:
        """Return the bin of each hazard, or the number of bins if it is beyond them."""
        scaled = np.sqrt(y if self.power == 2 else np.sqrt(y))
        scaled *= 1 / self.unit
        return np.minimum(scaled, len(self.log_masses), out=scaled).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Tilts:
    """For each of K tilts: θ, the cap, and by group of J its Chernoff bound and its constant."""

    thetas: Array
    caps: Array
    log_bounds: Array
    log_constants: Array

    def only(self, keep: Array) -> "Tilts":
        return Tilts(*(values[keep] for values in vars(self).values()))


def cell_levels(low: float, high: float) -> Array:
    """Return hazards between two, dense at both ends."""
    steps = np.cumsum(1.6 ** np.arange(60))
    steps = np.append(0.0, steps[steps < (high - low) / 2])
    return np.concatenate([low + steps[1:], [(low + high) / 2], high - steps])


def cell_masses(values: Array, caps: Array, log_masses: Array, reach: Array | None = None) -> Array:
    """Return the log-masses up to each cap, and those within its cell. Caps rise along axis 0.

    A value also belongs to any higher cell that it can ``reach``.
    """
    below = values <= caps
    floors = np.insert(caps[:-1], 0, -np.inf, axis=0)
    is_within = below & ((values if reach is None else reach) > floors)
    return np.where([below, is_within], log_masses, -np.inf)


def _reach(values: Array) -> Array:
    """Return for each value the highest that a smaller term, of any group, is rounded up to.

    Beside the largest term, such a term is over its cap. If the largest can go no higher, as at a
    policy's limit, no other cell would draw that pair.
    """
    lows, highs = values[:, :-1].ravel(), values[:, 1:].ravel()
    order = np.argsort(lows)
    highest = np.append(-np.inf, np.maximum.accumulate(highs[order]))
    return np.maximum(values, highest[lows[order].searchsorted(values, "right")])


def tilted(terms: Array, values: Array) -> tuple[Array, Array]:
    """Return the log of the terms' sum along the last axis, and the mean of ``values`` by them.

    ``terms`` is overwritten.
    """
    top = np.maximum(terms.max(axis=-1), -1e300)
    terms -= top[..., None]
    np.exp(np.maximum(terms, -600, out=terms), out=terms)
    totals = terms.sum(axis=-1)
    return top + np.log(totals), np.einsum("...b,...b", terms, values) / totals


def _cell_edges(largest: Largest, grid: Grid) -> Array:
    """Return caps from the least feasible one up to the excess."""
    envelope, tops = grid.values.max(axis=0), grid.values[:, -1:]
    feasible = largest.sizes @ np.minimum(envelope, tops) >= largest.excess
    if largest.excess <= 0 or not feasible.any():
        return np.zeros(0)
    levels = cell_levels(*grid.edges[[feasible.argmax(), envelope.argmax()]])
    return np.unique(envelope[np.minimum(grid.bins(levels * (1 + 1e-12)), len(envelope) - 1)])


@np.errstate(under="ignore", divide="ignore")
def chernoff_tilts(largest: Largest, grid: Grid) -> Tilts:
    """Return a tilt for each cell that could hold a noticeable part of the probability."""
    caps = _cell_edges(largest, grid)
    if not caps.size:
        return Tilts(caps, caps, *np.zeros((2, 0, len(largest.sizes))))
    reach = _reach(grid.values) if len(grid.values) > 1 else None  # Like terms are rounded alike.
    masses = cell_masses(grid.values, caps[:, None, None], grid.log_masses, reach)

    def at(thetas: Array) -> tuple[Array, Array, Array]:
        """Return each J's log bound, the others' log constant, and the tilted mean of the sum."""
        logs, means = tilted(masses + thetas[:, None, None] * grid.values, grid.values)
        others = (logs[0] @ largest.sizes)[:, None] - logs[0]
        bounds = np.log(largest.sizes) + logs[1] + others - thetas[:, None] * largest.excess
        shares = np.exp(bounds - bounds.max(axis=1, keepdims=True))
        swap = (shares * (means[1] - means[0])).sum(axis=1) / shares.sum(axis=1)
        return bounds, others, means[0] @ largest.sizes + swap

    logs, step = np.full(len(caps), 12.0), 10.0
    while step * grid.edges[-1] > 0.1:  # Bisection on log(θ · excess).
        logs += np.where(at(np.exp(logs) / largest.excess)[2] < largest.excess, step, -step)
        step /= 2
    thetas = np.exp(logs) / largest.excess
    bounds, others, _ = at(thetas)
    worth = bounds.max(axis=1)
    return Tilts(thetas, caps, bounds, others).only(worth > worth.max() - UNTILTED_GAP)
