"""Layers for bananas and funnels, in which each coordinate follows the earlier ones."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array

SIGNIFICANT = 18.0
"""The chi-squared from which a curved term is kept. Among hundreds, few reach it by chance."""
MOST_AUTOREGRESSIVE = 60
"""The dimension beyond which these layers cost more time than they can repay."""
LEADING = 0.25
"""A coordinate with this share of the strongest pull on the others' scales must come first."""
NECK = 0.6
"""The narrowest share of a funnel's draws, in which a log scale is taken to be straight."""
MOST_CURVED_TERMS = 6
"""The most curved terms in one mean or scale, which bounds the time of the search."""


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
    def fitted(
        cls, points: Array, sample_size: float, order: list[int] | None = None
    ) -> "Autoregressive":
        centre = points.mean(axis=0)
        units = points.std(axis=0) + 1e-300
        d = points.shape[1]
        x = (points - centre) / units
        limits = np.array([x.min(axis=0) - 1, x.max(axis=0) + 1])
        terms, order = _terms(x, limits), order or _order(x)
        means, scales = np.zeros((2, terms.shape[1], d))
        for place, i in enumerate(order):
            earlier = 1 + np.array(order[:place], int)
            means[:, i], scales[:, i] = _conditional(x[:, i], terms, earlier, sample_size)
        return cls(centre, units, limits, order, means, scales)

    @property
    def pulls(self) -> Array:
        """At [k, i], how strongly coordinate k sets the scale of coordinate i."""
        d = len(self.order)
        return np.abs(self.scales[1:]).reshape(-1, d, d).sum(axis=0)

    def forward(self, points: Array) -> tuple[Array, Array]:
        terms = _terms(x := (points - self.centre) / self.units, self.limits)
        logs = _log_scales(terms, self.scales)
        log_jacobian = -logs.sum(axis=1) - np.log(self.units).sum()
        return (x - terms @ self.means) * np.exp(-logs), log_jacobian

    def backward(self, points: Array) -> Array:
        d = points.shape[1]
        terms = _terms(np.zeros_like(points), self.limits)
        for i in self.order:
            scales = np.exp(_log_scales(terms, self.scales[:, i]))
            x = terms @ self.means[:, i] + points[:, i] * scales
            terms[:, 1 + i :: d] = _terms(x[:, None], self.limits[:, i])[:, 1:]
        return self.centre + self.units * terms[:, 1 : d + 1]


@dataclass(frozen=True, eq=False)
class Uncentring(Autoregressive):
    """Writes a funnel as a non-centred model would, in a way that holds beyond the draws.

    The coordinates that set the others' scales are the funnels' axes, and come first. Deep in a
    neck a mean must be right to within a tiny scale, and no polynomial in the axis is. So each mean
    is the straight one that it tends to there, and each log scale is straight along its axis.
    """

    @classmethod
    def fitted(
        cls, points: Array, sample_size: float, order: list[int] | None = None
    ) -> "Uncentring":
        plain = Autoregressive.fitted(points, sample_size, order)
        x = (points - plain.centre) / plain.units
        totals = plain.pulls.sum(axis=1)
        axes = [k for k in plain.order if totals[k] > LEADING * totals.max()]
        # What a funnel closes on, as groups do on their common mean, is the least spread out by it.
        spreads = np.abs(x - np.median(x, axis=0))
        following = np.abs(_standard(x[:, axes]).T @ _standard(spreads)).sum(axis=0)
        rest = sorted((k for k in plain.order if k not in axes), key=following.__getitem__)
        plain = Autoregressive.fitted(points, sample_size, axes + rest)
        pulls = plain.pulls
        terms = _terms(x, plain.limits)
        means = plain.means.copy()
        scales = plain.scales.copy()
        logs = _log_scales(terms, plain.scales)
        axes = sorted((k for k in axes if pulls[k].any()), key=lambda k: -totals[k])
        for place, i in enumerate(rest if axes else ()):
            axis = axes[pulls[axes, i].argmax()]
            log_widths = logs[:, pulls[axis] > 0].mean(axis=1)
            widths = np.exp(log_widths - log_widths.mean())
            # Shrinkage towards the data goes as the width squared. It is fitted, and then dropped.
            kept = [0, *(1 + k for k in rest[:place])]
            design = np.c_[terms[:, kept], widths**2]
            weights = 1 / (widths * np.exp(logs[:, i]))
            means[:, i], scales[:, i] = 0.0, 0.0
            means[kept, i] = np.linalg.lstsq(design * weights[:, None], x[:, i] * weights)[0][:-1]
            narrow, line = widths <= np.quantile(widths, NECK), [0, 1 + axis]
            residuals = x[narrow, i] - terms[narrow] @ means[:, i]
            scales[line, i] = _likeliest_scale(np.abs(residuals), terms[narrow][:, line])
            # A scale that falls at under half the funnel's pace is levelling off, and stays so.
            if abs(scales[1 + axis, i]) * x[narrow, axis].std() < log_widths[narrow].std() / 2:
                scales[line, i] = np.log(residuals.std()), 0.0
        return cls(plain.centre, plain.units, plain.limits, plain.order, means, scales)


def _likeliest_scale(sizes: Array, terms: Array, floor: Array | float = 1e-300) -> Array:
    """Return the slopes of the log scale of normal residuals of these sizes. Term 0 is constant.

    A regression of their logs gives a start, for Fisher's scoring.
    """
    slopes = np.linalg.lstsq(terms, np.log(sizes + floor))[0]
    for _ in range(4 * (len(slopes) > 1)):
        squares = np.square(sizes * np.exp(-_log_scales(terms, slopes)))
        slopes += np.linalg.lstsq(terms, np.minimum(squares / squares.mean(), 30) - 1)[0] / 2
    slopes[0] += np.log(np.square(sizes * np.exp(-_log_scales(terms, slopes))).mean()) / 2
    return slopes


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
    values: Array, terms: Array, kept: list[int], tried: Array, sample_size: float
) -> tuple[Array, list[int]]:
    """Regress on the ``kept`` terms, and on any of those ``tried`` that earn a place."""
    # A regression needs only the columns' products, so a root of their Gram matrix stands for them.
    places = np.array([*kept, *tried])
    columns = np.column_stack([terms[:, places], values])
    units = np.sqrt((gram := columns.T @ columns).diagonal()) + 1e-150
    sizes, ways = np.linalg.eigh(gram / units / units[:, None])
    root = (ways * np.sqrt(sizes.clip(0.0))).T * units
    used, others = [*range(len(kept))], root[:, len(kept) : -1]
    for _ in range(MOST_CURVED_TERMS if len(tried) else 0):
        basis = np.linalg.qr(root[:, used])[0]
        residuals, rest = (v - basis @ (basis.T @ v) for v in (root[:, -1], others))
        lengths = np.square(rest).sum(axis=0)
        shares = np.square(residuals @ rest) / (lengths * (residuals @ residuals) + 1e-300)
        shares[lengths < 1e-10 * np.square(others).sum(axis=0)] = 0.0
        if shares.max() * sample_size < SIGNIFICANT:
            break
        used.append(len(kept) + int(shares.argmax()))
    slopes = np.zeros(terms.shape[1])
    slopes[places[used]] = np.linalg.lstsq(root[:, used], root[:, -1])[0]
    return slopes, places[used].tolist()


def _conditional(x: Array, terms: Array, earlier: Array, sample_size: float) -> tuple[Array, Array]:
    """Fit the mean and the log scale in turn, each given the other."""
    d = terms.shape[1] // 3
    curved, quadratic = np.append(earlier + d, earlier + 2 * d), np.append(earlier, earlier + d)
    weights = np.ones(len(x))
    for _ in range(3):
        means = _regressed(
            x * weights, terms * weights[:, None], [0, *earlier], curved, sample_size
        )[0]
        residuals = np.abs(x - terms @ means) + 1e-300
        floor = 0.1 * np.median(residuals * weights) / weights
        scales, used = _regressed(np.log(residuals + floor), terms, [0], quadratic, sample_size)
        scales[used] = _likeliest_scale(residuals, terms[:, used], floor)
        weights = np.exp(-_log_scales(terms, scales))
        if len(used) == 1:
            break
    return means, scales
