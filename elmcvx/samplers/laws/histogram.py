"""Laws made of cells: a histogram, and a law whose distribution function jumps.

Within a cell the mass is spread evenly, so the cdf is a broken line. A cell of no width is an atom.
"""

import math

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.laws.closed import AT_ATOM, GRAIN, Law
from elmcvx.samplers.laws.discrete import cell_of, hazards_of


class HistogramLaw(Law):
    """Cell k runs from ``edges[k]`` to ``edges[k + 1]``, and has ``masses[k]``."""

    @np.errstate(all="ignore")
    def __init__(self, edges: Array, masses: Array) -> None:
        first, last = np.flatnonzero(masses > 0)[[0, -1]]
        self.edges, self.masses = edges[first : last + 2], masses[first : last + 1] / masses.sum()
        self.hazards, self.widths = hazards_of(np.log(self.masses)), np.diff(self.edges)
        if np.any((self.widths == 0) & (self.masses > 0)):
            finite = self.edges[np.isfinite(self.edges)]
            self.grain = GRAIN * float(np.subtract(*np.quantile(finite, [0.75, 0.25])) or 1.0)

    @property
    def support(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    def _cell(self, z: Array) -> Array:
        """Return the cell that z ends or lies in. An atom at z is then wholly in the next one."""
        after = np.searchsorted(self.edges, z - AT_ATOM * self.grain)
        return np.clip(after - 1, 0, len(self.masses) - 1)

    def hazard(self, z: Array) -> Array:
        k = self._cell(z)
        is_past = z - AT_ATOM * self.grain > self.edges[k + 1]
        passed, ahead = (
            np.clip(np.where(self.widths[k] > 0, length / self.widths[k], of_an_atom), 0.0, 1.0)
            for length, of_an_atom in (
                (z - self.edges[k], is_past),
                (self.edges[k + 1] - z, ~is_past),
            )
        )
        # Each tail is summed from its own end, so that it keeps its digits.
        below = self.masses[k] * passed - np.expm1(-self.hazards[k])
        above = self.masses[k] * ahead + np.exp(-self.hazards[k + 1])
        return np.where(below < 0.5, -np.log1p(-below), -np.log(above))

    def quantile(self, y: Array) -> Array:
        k = cell_of(self.hazards, y)
        passed = np.expm1(self.hazards[k] - y) / np.expm1(self.hazards[k] - self.hazards[k + 1])
        return self.edges[k] + self.widths[k] * np.clip(np.nan_to_num(passed, nan=1.0), 0.0, 1.0)

    def log_pdf(self, z: Array) -> Array:
        k = self._cell(z)
        return np.log(self.masses[k] / self.widths[k])


class Spliced(HistogramLaw):
    """A histogram whose first and last cells may follow laws of their own, which hold the tails."""

    def __init__(
        self, edges: Array, masses: Array, lower: Law | None, upper: Law | None, accuracy: float
    ) -> None:
        super().__init__(edges, masses)
        self.lower, self.upper = lower, upper
        self.accuracy = max([accuracy, *(tail.accuracy for tail in (lower, upper) if tail)])
        self.left_reach = lower.left_reach - math.log(self.masses[0]) if lower else math.inf
        self.reach = upper.reach + self.hazards[-2] if upper else math.inf

    def hazard(self, z: Array) -> Array:
        found = super().hazard(z)
        if self.lower:
            within = -np.expm1(-self.lower.hazard(np.clip(z, *self.lower.support)))
            found = np.where(z < self.edges[1], -np.log1p(-self.masses[0] * within), found)
        if self.upper:
            further = self.upper.hazard(np.clip(z, *self.upper.support))
            found = np.where(z > self.edges[-2], self.hazards[-2] + further, found)
        return found

    def quantile(self, y: Array) -> Array:
        found = super().quantile(y)
        if self.lower:
            within = -np.log1p(np.maximum(np.expm1(-y) / self.masses[0], -1.0))
            found = np.where(y < self.hazards[1], self.lower.quantile(within), found)
        if self.upper:
            further = self.upper.quantile(np.maximum(y - self.hazards[-2], 0.0))
            found = np.where(y >= self.hazards[-2], further, found)
        return found
