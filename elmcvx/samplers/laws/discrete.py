"""Discrete laws. Here a hazard is −log P(X ≥ x), so that ≥ is honoured on a lattice."""

import math

import numpy as np
from scipy.special import exprel, log_ndtr

from elmcvx.arrays import Array
from elmcvx.samplers.laws.closed import AT_ATOM, GRAIN, Law

SPARSE_ACCURACY = 3e-8
"""The relative error of hazards that are interpolated between listed integers."""

DIP = 0.02
"""A value with under this share of the mass of one further out is hidden among its neighbours."""


def hazards_of(log_masses: Array, beyond: float = -math.inf) -> Array:
    """Return the hazard before each mass and after the last, with digits at both ends."""
    above = np.logaddexp.accumulate(np.append(log_masses, beyond)[::-1])[::-1]
    below = np.exp(np.append(-np.inf, np.logaddexp.accumulate(log_masses)) - above[0])
    return np.where(below < 0.5, -np.log1p(-np.minimum(below, 0.5)), above[0] - above)


def block_masses(values: Array, log_masses: Array) -> Array:
    """Return the log-mass from each listed integer up to the next, as a geometric series."""
    gaps = np.diff(values, append=values[-1] + 1)
    falls = np.diff(log_masses, append=log_masses[-1])
    series = np.log(gaps * exprel(falls) / exprel(falls / gaps))
    return log_masses + np.where((gaps > 1) & np.isfinite(series), series, 0.0)


class Discrete(Law):
    """Has the listed ``values``. With ``whole`` it has every integer between two of them too."""

    accuracy = 1e-13

    def __init__(
        self, values: Array, log_masses: Array, support: tuple[float, float], whole: bool
    ) -> None:
        self.values, self._support = values, support
        self._is_sparse = whole and np.diff(values).max(initial=1) > 1
        blocks, beyond = log_masses, -math.inf
        if self._is_sparse:
            blocks = block_masses(values, log_masses)
            self.accuracy = SPARSE_ACCURACY
        if values[-1] < support[1] and len(values) > 2:
            # The rest is a power law, with the slope that the last half of the range shows.
            lengths = values - values[0] + 1
            back = min(int(np.searchsorted(lengths, lengths[-1] / 2)), len(values) - 3)
            power = (log_masses[back] - log_masses[-1]) / math.log(lengths[-1] / lengths[back])
            beyond = float(
                log_masses[-1] + math.log((values[-1] - values[0]) / max(power - 1, 1e-3))
            )
        self.hazards = hazards_of(blocks, beyond)
        self._log_masses = log_masses - np.logaddexp.reduce(np.append(blocks, beyond))
        self.reach = math.inf if values[-1] >= support[1] else max(self.hazards[-1] - 10, 0.0)
        # Two observations may differ by rounding alone, so the step is never far below the usual.
        gaps = np.diff(values) if len(values) > 1 else np.ones(1)
        self.step = self.grain = 1.0 if whole else max(gaps.min(), GRAIN * np.median(gaps))
        self._exposed = None if self._is_sparse else _dips_outwards(self._log_masses)

    @classmethod
    @np.errstate(all="ignore")
    def listed(cls, values: Array, masses: Array) -> "Discrete":
        order = np.argsort(values)
        values = values[order][masses[order] > 0].astype(float)
        masses = masses[order][masses[order] > 0]
        return cls(values, np.log(masses), (values[0], values[-1]), False)

    @property
    def support(self) -> tuple[float, float]:
        return self._support

    def hazard(self, z: Array) -> Array:
        if self._is_sparse:
            inside = np.interp(np.ceil(z - 1e-9), self.values, self.hazards[:-1])
            return np.where(z > self.values[-1], self.hazards[-1], inside)
        return self.hazards[np.searchsorted(self.values, z - AT_ATOM * self.step)]

    def quantile(self, y: Array) -> Array:
        if self._is_sparse:
            return np.floor(np.interp(y, self.hazards[:-1], self.values) + 1e-9)
        return self.values[cell_of(self.hazards, y)]

    def log_pdf(self, z: Array) -> Array:
        at = np.minimum(np.searchsorted(self.values, z - AT_ATOM * self.step), len(self.values) - 1)
        is_value = (
            np.abs(z - (np.round(z) if self._is_sparse else self.values[at])) <= AT_ATOM * self.step
        )
        return np.where(
            is_value,
            np.interp(z, self.values, self._log_masses, -np.inf, -np.inf)
            if self._is_sparse
            else self._log_masses[at],
            -np.inf,
        )

    @property
    def has_dips(self) -> bool:
        return self._exposed is not None

    def exposed(self, u: Array) -> Array:
        if self._exposed is None:
            return self.from_normal(u)
        order, hazards = self._exposed
        return self.values[order[cell_of(hazards, -log_ndtr(-u))]]


def cell_of(hazards: Array, y: Array) -> Array:
    """Return the last value whose hazard is at most y."""
    return np.clip(np.searchsorted(hazards, y, side="right") - 1, 0, len(hazards) - 2)


def _dips_outwards(logs: Array) -> tuple[Array, Array] | None:
    """Order the values so that no rare one lies between common ones; also return its hazards."""
    mode, sides = int(logs.argmax()), []
    for side in (np.arange(mode, -1, -1), np.arange(mode + 1, len(logs))):
        outer = np.maximum.accumulate(logs[side][::-1])[::-1]
        rank = np.where(logs[side] < outer + math.log(DIP), logs[side], outer)
        sides.append(side[np.argsort(-rank, kind="stable")])
    order = np.append(sides[0][::-1], sides[1])
    return None if np.all(np.diff(order) == 1) else (order, hazards_of(logs[order]))
