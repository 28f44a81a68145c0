"""Fitting Gaussians to a weighted sample that may be small for its dimension.

A mean estimated from m draws in d dimensions multiplies an importance weight's second moment by
exp(d / m), and a full covariance does far worse. So only what stands out from the noise is kept.
"""

import math
from collections.abc import Callable

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.proposals.clustering import clusters
from elmcvx.samplers.proposals.gaussians import Mixture
from elmcvx.weights import effective_size

MOST_COMPONENTS = 16
CLUSTERED_DIMENSIONS = 10
MOST_FOR_CLUSTERS = 500
"""In more dimensions than this, a pilot has too few draws to tell more than two regions apart."""
MOST_DIRECTIONS_FITTED = 12
"""The most directions, besides its mean, in which a component has a variance of its own."""
MANY_DIMENSIONS = 200
"""Beyond this a full eigendecomposition costs more than the calls that it could save."""
Hints = Callable[[Array], Array]
"""Given K means, returns for each a unit vector that it probably lies along, or zeros."""


def denoised(mean: Array, size: float, hint: Array | None = None) -> Array:
    """Shrink a mean of ``size`` unit-variance draws, but for its hinted and its large parts."""
    d = len(mean)
    if d < 4:
        return mean
    kept = np.zeros(d) if hint is None else (mean @ hint) * hint
    rest = mean - kept
    small = rest**2 * size < 2 * math.log(d) + 2
    factor = max(1 - (small.sum() + 1) / max(size * (rest[small] @ rest[small]), 1e-300), 0.0)
    return kept + np.where(small, factor * rest, rest)


def _spectrum(rows: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of rowsᵀ rows, rising, and their vectors; in many dimensions, a few.

    Those few are the largest, by subspace iteration, so that no d × d array is ever made.
    """
    if rows.shape[1] <= MANY_DIMENSIONS:
        return np.linalg.eigh(rows.T @ rows)
    ways = rows[:: max(len(rows) // MOST_DIRECTIONS_FITTED, 1)][:MOST_DIRECTIONS_FITTED].T
    for _ in range(3):
        ways = np.linalg.qr(rows.T @ (rows @ ways))[0]
    sizes, turns = np.linalg.eigh((along := rows @ ways).T @ along)
    return sizes, ways @ turns


def _notable_ways(centred: Array, mean: Array, size: float) -> Array:
    """Return orthonormal rows: the mean, and eigenvectors outside Marchenko–Pastur's range."""
    d = len(mean)
    if d <= 3 or size >= 2 * d * d:
        return np.eye(d)
    sizes, ways = _spectrum(centred)
    level, root = min(sizes.mean(), 1.0), math.sqrt(d / size)
    bulk = max(float(np.median(sizes)), 1.0) if len(sizes) == d else 1.0
    high = 1.2 * bulk * (1 + root) ** 2
    odd = (sizes > high) | (sizes < 0.6 * level * max(1 - root, 0.0) ** 2 - 1e-9)
    ranked = np.flatnonzero(odd)[np.argsort(-np.abs(np.log(np.abs(sizes[odd]) + 1e-30)))]
    notable = np.column_stack([mean + 1e-9, ways[:, ranked[:MOST_DIRECTIONS_FITTED]]])
    return np.linalg.qr(notable)[0].T


def gaussian(points: Array, weights: Array, size: float, hint: Array | None = None) -> Mixture:
    """Fit one Gaussian to weighted points of the effective sample ``size``."""
    weights, d = weights / weights.sum(), points.shape[1]
    centre = weights @ points
    centred = (points - centre) * np.sqrt(weights)[:, None]
    mean = denoised(centre, size, hint)
    basis = _notable_ways(centred, mean, size)
    sizes, turns = np.linalg.eigh((along := centred @ basis.T).T @ along)
    bulk, others = 1.0, d - len(basis)
    if others:
        seen = (np.square(centred).sum() - sizes.sum()) / others * (1 + 1 / size)
        bulk = max(seen, 0.05) if (seen - 1) ** 2 * others * size > 12 and size > 8 else 1.0
    # Too narrow costs far more than too wide, and a thin sample is narrower than its source.
    wider = np.maximum(sizes, 0.0) * (1.25 + 2 * (d if others else d + 2) / size)
    sizes = np.maximum(np.minimum(wider, 1.0), sizes) + 1 / (1 + (size / 4) ** 3) + 1e-12
    return Mixture(np.ones(1), mean[None], np.array([bulk]), (turns.T @ basis)[None], sizes[None])


def mixture(
    points: Array,
    weights: Array,
    count: int,
    autocorrelation_time: float,
    hints: Hints,
    rng: np.random.Generator,
) -> Mixture:
    """Fit up to ``count`` Gaussians to points with this ``autocorrelation_time``."""
    weights = weights / weights.sum()
    members = np.ones((1, len(points)))
    if count > 1:
        reduced = points
        if (d := points.shape[1]) > CLUSTERED_DIMENSIONS:
            sizes, ways = _spectrum(points * np.sqrt(weights)[:, None])
            noise = (1 + math.sqrt(d * autocorrelation_time / effective_size(weights))) ** 2
            reduced = points @ ways[:, -np.clip((sizes > noise).sum(), 2, CLUSTERED_DIMENSIONS) :]
        members = clusters(reduced, weights, count, rng)
    shares = members * weights
    shares = shares[shares.sum(axis=1) > 1e-4]
    directions = hints(shares @ points / shares.sum(axis=1, keepdims=True))
    parts = []
    for own, hint in zip(shares, directions):
        used = own > 1e-6 * own.max()
        size = max(effective_size(own) / autocorrelation_time, 1.0)
        parts.append(gaussian(points[used], own[used], size, hint))
    return Mixture.of(parts, shares.sum(axis=1))


def best_count(
    points: Array,
    weights: Array,
    held: Array,
    autocorrelation_time: float,
    hints: Hints,
    rng: np.random.Generator,
) -> int:
    """Return the number of components that best predicts the points ``held`` out of the fit."""
    if min(effective_size(weights[held]), effective_size(weights[~held])) < 3:
        return 1
    values: dict[int, float] = {}
    most = MOST_COMPONENTS if points.shape[1] <= MOST_FOR_CLUSTERS else 2
    for count in (2**power for power in range(most.bit_length())):
        fitted = mixture(points[~held], weights[~held], count, autocorrelation_time, hints, rng)
        safe = Mixture.of([fitted, fitted.widened()], [0.8, 0.2])
        value = np.average(safe.log_ratio(points[held]), weights=weights[held])
        values[count] = value - 0.02 * math.log2(count)
        if count >= 4 * max(values, key=values.__getitem__):
            break
    return max(values, key=values.__getitem__)
