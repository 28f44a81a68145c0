"""Layers that tie the coordinates together: a linear one, and one for bananas and funnels."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array

SIGNIFICANT = 18.0
"""The chi-squared from which a curved term is kept. Among hundreds, few reach it by chance."""
MOST_TERMS = 6


@dataclass(frozen=True, eq=False)
class Linear:
    """Sends x to ``(x − mean) @ whiten``."""

    mean: Array
    whiten: Array

    @classmethod
    def fitted(cls, points: Array, worth: float) -> "Linear":
        scales, d = points.std(axis=0) + 1e-300, points.shape[1]
        standard = (points - points.mean(axis=0)) / scales
        sizes, ways = np.linalg.eigh(standard.T @ standard / len(points))
        # Correlations that are mostly noise are shrunk: their squares come to d (d − 1) / worth.
        noise = min(d * (d - 1) / worth / max(np.square(sizes - 1).sum(), 1e-300), 1.0)
        sizes = np.maximum(sizes, 1e-14) ** (1 - noise**2)
        return cls(points.mean(axis=0), (ways / np.sqrt(sizes)) @ ways.T / scales[:, None])

    def forward(self, points: Array) -> tuple[Array, Array]:
        return (points - self.mean) @ self.whiten, np.linalg.slogdet(self.whiten)[1]

    def backward(self, points: Array) -> Array:
        return self.mean + np.linalg.solve(self.whiten.T, points.T).T


def _terms(x: Array, limits: Array) -> Array:
    """Return 1, x, x² and x³, with the powers held level beyond the draws."""
    held = np.clip(x, *limits)
    return np.hstack([np.ones((len(x), 1)), x, held**2, held**3])


def _log_scales(terms: Array, slopes: Array) -> Array:
    return np.clip(terms @ slopes, slopes[0] - 12, slopes[0] + 12)


@dataclass(frozen=True, eq=False)
class Autoregressive:
    """Taken in ``order``, each coordinate has a mean and a log scale that follow the earlier ones.

    Both are combinations of ``_terms``, by the columns of ``means`` and ``scales``.
    """

    centre: Array
    units: Array
    limits: Array
    order: list[int]
    means: Array
    scales: Array

    @classmethod
    def fitted(cls, points: Array, worth: float) -> "Autoregressive":
        centre, units, d = points.mean(axis=0), points.std(axis=0) + 1e-300, points.shape[1]
        x = (points - centre) / units
        limits = np.array([x.min(axis=0) - 1, x.max(axis=0) + 1])
        terms, order, (means, scales) = _terms(x, limits), _order(x), np.zeros((2, 3 * d + 1, d))
        for place, i in enumerate(order):
            means[:, i], scales[:, i] = _conditional(
                x[:, i], terms, 1 + np.array(order[:place], int), worth
            )
        return cls(centre, units, limits, order, means, scales)

    def forward(self, points: Array) -> tuple[Array, Array]:
        terms = _terms(x := (points - self.centre) / self.units, self.limits)
        logs = _log_scales(terms, self.scales)
        return (x - terms @ self.means) * np.exp(-logs), -logs.sum(axis=1) - np.log(
            self.units
        ).sum()

    def backward(self, points: Array) -> Array:
        d, terms = points.shape[1], _terms(np.zeros_like(points), self.limits)
        for i in self.order:
            x = terms @ self.means[:, i] + points[:, i] * np.exp(
                _log_scales(terms, self.scales[:, i])
            )
            terms[:, 1 + i :: d] = _terms(x[:, None], self.limits[:, i])[:, 1:]
        return self.centre + self.units * terms[:, 1 : d + 1]


def _standard(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    return centred / (np.linalg.norm(centred, axis=0) + 1e-300)


def _order(x: Array) -> list[int]:
    """Put last, each time, the coordinate whose mean or spread the others predict best."""
    left, order = list(range(x.shape[1])), list[int]()
    while left:
        own = x[:, left]
        residuals = own @ np.linalg.pinv(own.T @ own, hermitian=True)
        spreads = np.log(np.abs(_standard(residuals)) + 1e-3 / np.sqrt(len(x)))
        fits = np.square(_standard(own**2).T @ _standard(residuals))
        fits = np.maximum(fits, 2 * np.square(_standard(own).T @ _standard(spreads)))
        np.fill_diagonal(fits, 0.0)
        order.append(left.pop(int(fits.max(axis=0).argmax())))
    return order[::-1]


def _regressed(
    values: Array, terms: Array, kept: list[int], tried: Array, worth: float
) -> tuple[Array, list[int]]:
    """Regress on the ``kept`` terms, and on any of those ``tried`` that earn a place."""
    for _ in range(MOST_TERMS if len(tried) else 0):
        basis = np.linalg.qr(terms[:, kept])[0]
        residuals, others = (v - basis @ (basis.T @ v) for v in (values, terms[:, tried]))
        lengths = np.square(others).sum(axis=0)
        shares = np.square(residuals @ others) / (lengths * (residuals @ residuals) + 1e-300)
        shares[lengths < 1e-10 * np.square(terms[:, tried]).sum(axis=0)] = 0.0
        if shares.max() * worth < SIGNIFICANT:
            break
        kept = [*kept, int(tried[shares.argmax()])]
    slopes = np.zeros(terms.shape[1])
    slopes[kept] = np.linalg.lstsq(terms[:, kept], values)[0]
    return slopes, kept


def _conditional(x: Array, terms: Array, earlier: Array, worth: float) -> tuple[Array, Array]:
    """Fit the mean and the log scale in turn, each given the other."""
    d, scales = terms.shape[1] // 3, np.zeros(terms.shape[1])
    curved, weights, used = np.append(earlier + d, earlier + 2 * d), np.ones(len(x)), [0]
    for _ in range(3):
        means = _regressed(x * weights, terms * weights[:, None], [0, *earlier], curved, worth)[0]
        residuals = np.abs(x - terms @ means) + 1e-300
        floor = 0.1 * np.median(residuals * weights) / weights
        scales, used = _regressed(
            np.log(residuals + floor), terms, [0], np.append(earlier, earlier + d), worth
        )
        for _ in range(4 * (len(used) > 1)):  # Fisher's scoring, from the regression in logs.
            squares = np.square(residuals * np.exp(-_log_scales(terms, scales)))
            scales[used] += (
                np.linalg.lstsq(terms[:, used], np.minimum(squares / squares.mean(), 30) - 1)[0] / 2
            )
        scales[0] += np.log(np.square(residuals * np.exp(-_log_scales(terms, scales))).mean()) / 2
        weights = np.exp(-_log_scales(terms, scales))
        if len(used) == 1:
            break
    return means, scales
