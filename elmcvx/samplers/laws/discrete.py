"""Discrete laws. Here a hazard is −log P(X ≥ x), so that ≥ is honoured on a lattice."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import exprel, log_ndtr

from elmcvx.arrays import Array
from elmcvx.samplers.laws.closed import Law

DENSE, GROWTH = 1 << 15, 3e-4
"""So many integers each side of the median are listed. Further gaps are this share of the way."""
DEEPEST = 2e4
"""The log-mass, negated, at which the list ends."""
DIP = 0.02
"""A value with under this share of the mass of one further out is hidden among its neighbours."""


def _hazards(log_masses: Array, beyond: float = -math.inf) -> Array:
    """Return the hazard before each mass and after the last, with digits at both ends."""
    above = np.logaddexp.accumulate(np.append(log_masses, beyond)[::-1])[::-1]
    below = np.exp(np.append(-np.inf, np.logaddexp.accumulate(log_masses)) - above[0])
    return np.where(below < 0.5, -np.log1p(-np.minimum(below, 0.5)), above[0] - above)


class Discrete(Law):
    """Has the listed ``values``. With ``whole`` it has every integer between two of them too."""

    accuracy = 1e-13

    def __init__(
        self, values: Array, log_masses: Array, support: tuple[float, float], whole: bool
    ) -> None:
        self.values, self._support, self._is_sparse = (
            values,
            support,
            whole and np.diff(values).max(initial=1) > 1,
        )
        blocks, beyond = log_masses, -math.inf
        if self._is_sparse:  # Between two listed integers the mass changes geometrically.
            gaps, falls = (
                np.diff(values, append=values[-1] + 1),
                np.diff(log_masses, append=log_masses[-1]),
            )
            blocks, self.accuracy = (
                log_masses + np.log(gaps * exprel(falls) / exprel(falls / gaps)),
                1e-8,
            )
        if values[-1] < support[1] and len(values) > 2:
            power = (log_masses[-3] - log_masses[-1]) / math.log1p(
                (values[-1] - values[-3]) / (values[-3] - values[0] + 1)
            )
            beyond = float(
                log_masses[-1] + math.log((values[-1] - values[0]) / max(power - 1, 1e-3))
            )
        self.hazards = _hazards(blocks, beyond)
        self._log_masses = log_masses - np.logaddexp.reduce(np.append(blocks, beyond))
        self.reach = math.inf if values[-1] >= support[1] else float(self.hazards[-1]) - 10
        self.step = float(np.diff(values).min()) if len(values) > 1 else 1.0
        self._exposed = None if self._is_sparse else _dips_outwards(self._log_masses)

    @classmethod
    @np.errstate(all="ignore")
    def listed(cls, values: Array, masses: Array) -> "Discrete":
        order = np.argsort(values)
        values, masses = (
            values[order][masses[order] > 0].astype(float),
            masses[order][masses[order] > 0],
        )
        return cls(values, np.log(masses), (values[0], values[-1]), False)

    @classmethod
    @np.errstate(all="ignore")
    def on_integers(
        cls, log_pmf: Callable[[Array], Array], median: float, low: float, high: float
    ) -> "Discrete":
        far = DENSE * np.exp(GROWTH * np.arange(int(math.log(2**52 / DENSE) / GROWTH)))
        chunks, sides = (
            [np.arange(1.0, 256), np.arange(256.0, DENSE), *np.array_split(np.round(far), 8)],
            [],
        )
        for sign, end in ((-1, low), (1, high)):
            values, logs = np.array([median]), log_pmf(np.array([median]))
            for offsets in chunks:
                new = median + sign * offsets
                new = (
                    new
                    if sign * (end - new[-1]) > 0
                    else np.append(new[sign * (end - new) > 0], end)
                )
                if values[-1] == end or not logs[-8:].max() > -DEEPEST and len(logs) > 1:
                    break
                values, logs = np.append(values, new), np.append(logs, log_pmf(new))
            sides.append((values, logs))
        values, logs = (np.append(left[:0:-1], right) for left, right in zip(*sides))
        keep = logs > -DEEPEST
        # A mass that stops at a size that a float can hold ends the support. It is no underflow.
        first, last = np.flatnonzero(keep)[[0, -1]]
        ends = [
            values[k] if logs[k] > -600 and 0 < k < len(logs) - 1 else end
            for k, end in ((first, low), (last, high))
        ]
        return cls(
            values[keep],
            logs[keep],
            (ends[0], ends[1]),
            bool(np.abs(values[keep] - median).max() > DENSE),
        )

    @property
    def support(self) -> tuple[float, float]:
        return self._support

    def hazard(self, z: Array) -> Array:
        if self._is_sparse:
            inside = np.interp(np.ceil(z - 1e-9), self.values, self.hazards[:-1])
            return np.where(z > self.values[-1], self.hazards[-1], inside)
        return self.hazards[np.searchsorted(self.values, z - 1e-9 * self.step)]

    def quantile(self, y: Array) -> Array:
        if self._is_sparse:
            return np.floor(np.interp(y, self.hazards[:-1], self.values) + 1e-9)
        return self.values[_place(self.hazards, y)]

    def log_pdf(self, z: Array) -> Array:
        at = np.minimum(np.searchsorted(self.values, z - 1e-9 * self.step), len(self.values) - 1)
        is_value = (
            np.abs(z - (np.round(z) if self._is_sparse else self.values[at])) <= 1e-9 * self.step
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
        return self.values[order[_place(hazards, -log_ndtr(-u))]]


def _place(hazards: Array, y: Array) -> Array:
    return np.clip(np.searchsorted(hazards, y, side="right") - 1, 0, len(hazards) - 2)


def _dips_outwards(logs: Array) -> tuple[Array, Array] | None:
    """Order the values so that no rare one lies between common ones; also return its hazards."""
    mode, sides = int(logs.argmax()), []
    for side in (np.arange(mode, -1, -1), np.arange(mode + 1, len(logs))):
        outer = np.maximum.accumulate(logs[side][::-1])[::-1]
        rank = np.where(logs[side] < outer + math.log(DIP), logs[side], outer)
        sides.append(side[np.argsort(-rank, kind="stable")])
    order = np.append(sides[0][::-1], sides[1])
    return None if np.all(np.diff(order) == 1) else (order, _hazards(logs[order]))
