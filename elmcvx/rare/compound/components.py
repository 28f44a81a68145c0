"""The normalised densities of a compound sum whose largest term is integrated out.

A point holds only what the weights need: the count n, and of the other n − 1 terms their sum, their
largest hazard and their sum on the grid. It also holds where their uniforms lie in a seeded stream,
so that the terms themselves can be made again. The last component is not tilted.
"""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.compound.tilts import listed
from elmcvx.rare.events.sums import CompoundExceeds
from elmcvx.samplers.proposals.piecewise import Tables
from elmcvx.weights import log_sum

COUNT, TOTAL, MOST, BINNED, COMPONENT, SEED, FIRST_TERM = range(7)
TERMS_AT_ONCE = 1 << 15
"""Terms that are drawn together: few enough to stay in the cache."""
NONE_AT_ALL = 0.02
"""The most that the untilted density draws of a count of 0, if that cannot be in the event."""


class CompoundComponents:
    @np.errstate(under="ignore", divide="ignore")
    def __init__(self, event: CompoundExceeds) -> None:
        self.event = event
        (self._grid, log_counts, self.cells) = listed(event)
        cells = self.cells
        grid = self._grid
        counts = np.arange(len(log_counts))
        self._sizes = np.log(np.maximum(counts, 1.0))
        if event.level > 0:
            self._sizes[0] = min(
                np.log(NONE_AT_ALL) + log_sum((log_counts + self._sizes)[1:]) - log_counts[0], 0.0
            )
        self._lows = np.append(cells.lows, 0).astype(int)
        self._highs = np.append(cells.highs, len(counts)).astype(int)
        self._moments = np.append(cells.log_moments, 0.0)
        self._log_counts = log_counts
        self._constants = np.array([log_sum(self._count_law(k)) for k in range(len(self._lows))])
        tilted = cells.thetas[:, None] * grid.values + grid.log_masses
        self._rows = np.where(grid.values > cells.caps[:, None], -np.inf, tilted)

    def _count_law(self, k: int) -> Array:
        counts = np.arange(self._lows[k], self._highs[k])
        return self._log_counts[counts] + self._sizes[counts] + self._moments[k] * (counts - 1)

    def _hazards(self, table: Tables | None, u: Array) -> Array:
        if table is None:
            return -np.log1p(-u)
        bins, parts = table.invert(0, u)
        np.clip(parts, 1e-9, 1 - 1e-9, out=parts)  # Rounding must not move a draw to the next bin.
        parts *= np.expm1(-np.diff(self._grid.edges)).take(bins)
        return self._grid.edges.take(bins) - np.log1p(parts)

    def _table(self, k: int) -> Tables | None:
        return Tables(self._rows[k : k + 1]) if k < len(self._rows) else None

    @np.errstate(under="ignore", over="ignore")
    def draw(self, k: int, n: int, rng: np.random.Generator) -> Array:
        """Return n points of component k."""
        law = np.exp(self._count_law(k) - self._constants[k])
        points = np.zeros((7, n))
        counts = self._lows[k] + rng.choice(len(law), n, p=law / law.sum())
        others = np.maximum(counts - 1, 0)
        seed = int(rng.integers(1 << 52))
        table = self._table(k)
        starts = np.cumsum(others) - others
        stream = np.random.default_rng(seed)
        points[COUNT] = counts
        points[COMPONENT] = k
        points[SEED] = seed
        points[FIRST_TERM] = starts
        some = np.flatnonzero(others)
        for part in (
            np.split(some, np.flatnonzero(np.diff(starts[some] // TERMS_AT_ONCE)) + 1)
            if len(some)
            else ()
        ):
            y = self._hazards(table, stream.random(others[part].sum()))
            firsts = starts[part] - starts[part[0]]
            binned = self._grid.values[0].take(self._grid.bins(y), mode="clip")
            points[TOTAL, part] = np.add.reduceat(self.event.severity.quantile(y), firsts)
            points[MOST, part] = np.maximum.reduceat(y, firsts)
            points[BINNED, part] = np.add.reduceat(binned, firsts)
        return points.T

    def log_ratios(self, points: Array) -> Array:
        """Return each component's log-density relative to the nominal one, shape (K + 1, n)."""
        counts = points[:, COUNT].astype(int)
        cells = self.cells
        bins = self._grid.bins(points[:, MOST])
        most = np.where(counts > 1, np.append(self._grid.values[0], np.inf)[bins], -np.inf)
        logs = np.append(cells.thetas, 0.0)[:, None] * points[:, BINNED]
        logs += self._sizes[counts] - self._constants[:, None]
        outside = (counts < self._lows[:, None]) | (counts >= self._highs[:, None])
        return np.where(outside | (most > np.append(cells.caps, np.inf)[:, None]), -np.inf, logs)

    def others(self, points: Array) -> Array:
        """Return the hazards of each point's other terms, in rows that are padded with NaN."""
        counts = points[:, COUNT].astype(int)
        y = np.full((len(points), max(counts.max(), 1)), np.nan)
        for row, count, seed, offset in zip(
            y, counts, *points[:, [SEED, FIRST_TERM]].astype(int).T.tolist()
        ):
            stream = np.random.Generator(np.random.PCG64(seed).advance(offset))
            stream.random(out=row[: max(count - 1, 0)])
        for k in np.unique(points[:, COMPONENT]).astype(int).tolist():
            mine = (points[:, COMPONENT] == k)[:, None] & ~np.isnan(y)
            y[mine] = self._hazards(self._table(k), y[mine])
        return y
