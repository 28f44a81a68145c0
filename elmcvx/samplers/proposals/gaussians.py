"""Mixtures of Gaussians that are isotropic apart from a few directions, in any dimension."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from elmcvx.arrays import Array
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.proposals import sobol
from elmcvx.weights import log_sum


@dataclass(frozen=True, eq=False)
class Mixture:
    """K Gaussians in d dimensions.

    Component k has variance ``sizes[k, i]`` along each of the r orthonormal ``ways[k, i]``, and
    ``bulks[k]`` in every other direction. A way of all zeros is padding.
    """

    shares: Array
    means: Array
    bulks: Array
    ways: Array
    sizes: Array

    @classmethod
    def round(cls, means: Array, variance: float = 1.0) -> "Mixture":
        """Return isotropic components with equal shares."""
        count, d = means.shape
        shares, bulks = np.full(count, 1 / count), np.full(count, variance)
        return cls(shares, means, bulks, np.zeros((count, 0, d)), np.zeros((count, 0)))

    @classmethod
    def of(cls, parts: Sequence["Mixture"], shares: Sequence[float] | Array) -> "Mixture":
        """Mix several mixtures."""
        rank = max(part.sizes.shape[1] for part in parts)
        rows = []
        for part, share in zip(parts, np.divide(shares, np.sum(shares))):
            missing = rank - part.sizes.shape[1]
            ways = np.pad(part.ways, ((0, 0), (0, missing), (0, 0)))
            sizes = np.hstack([part.sizes, np.repeat(part.bulks[:, None], missing, axis=1)])
            rows.append((part.shares * share, part.means, part.bulks, ways, sizes))
        return cls(*map(np.concatenate, zip(*rows)))

    def pruned(self, least: float) -> "Mixture":
        """Return the mixture without the components whose shares are below ``least``."""
        keep = self.shares > least
        parts = (values[keep] for values in (self.means, self.bulks, self.ways, self.sizes))
        return Mixture(self.shares[keep] / self.shares[keep].sum(), *parts)

    def widened(self, least: float = 1.0) -> "Mixture":
        """Return the mixture with variance at least ``least`` along every way."""
        used = self.ways.any(axis=2)
        bulks = np.maximum(
            self.bulks, least * np.minimum(1.0, self.bulks * (1 + 4 / self.means.shape[1] ** 0.5))
        )
        return replace(
            self, bulks=bulks, sizes=np.where(used, np.maximum(self.sizes, least), bulks[:, None])
        )

    def log_parts(self, points: Array) -> Array:
        """Return each component's log-density relative to the standard normal, shape (K, n)."""
        (_, rank, d), bulks = self.ways.shape, self.bulks[:, None]
        norms = np.einsum("nd,nd->n", points, points)
        squares = (
            norms - 2 * self.means @ points.T + np.square(self.means).sum(axis=1)[:, None]
        ) / bulks
        for k in np.flatnonzero(self.ways.any(axis=(1, 2))):
            along = self.ways[k] @ points.T - (self.ways[k] @ self.means[k])[:, None]
            squares[k] += (1 / self.sizes[k] - 1 / bulks[k]) @ np.square(along)
        volumes = np.log(self.sizes).sum(axis=1, keepdims=True) + (d - rank) * np.log(bulks)
        return (norms - squares - volumes) / 2

    def log_ratio(self, points: Array) -> Array:
        """Return the mixture's log-density relative to the standard normal."""
        return log_sum(self.log_parts(points) + np.log(self.shares)[:, None])

    def _transform(self, u: Array, normals: Array) -> Array:
        """Map a uniform and r + d normals for each point, the first r going along the ways."""
        (_, rank, d) = self.ways.shape
        picks = np.searchsorted(np.cumsum(self.shares)[:-1], u)
        points = np.empty((len(u), d))
        for k in np.unique(picks):
            mine, ways = picks == k, self.ways[k]
            rest = np.sqrt(self.bulks[k]) * normals[mine, rank if ways.any() else 0 :][:, :d]
            along = np.sqrt(self.sizes[k]) * normals[mine, :rank] - rest @ ways.T
            points[mine] = self.means[k] + rest + along @ ways
        return points

    def independent(self, n: int, rng: np.random.Generator) -> Array:
        return self._transform(rng.random(n), rng.standard_normal((n, sum(self.ways.shape[1:]))))

    def net(self, n: int, rng: np.random.Generator) -> Draws:
        """Return one randomised Sobol net of n points."""
        u = sobol.scrambled(1 + sum(self.ways.shape[1:]), n, 1, rng)
        return Draws(self._transform(u[0], ndtri(u[1:].T)), np.zeros(n, int))
