"""A normal density of full rank, as the linear map that standardises it.

It serves as an evidence's simplest reference, as Laplace's approximation at a mode, and as the
shape of a Markov move. ``gaussians.py`` has the mixtures of low rank, for when draws are too few
to fit a whole covariance.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from elmcvx.arrays import Array


@dataclass(frozen=True, eq=False)
class Whitening:
    """The law of x, if ``(x − mean) @ whiten`` is standard normal."""

    mean: Array
    whiten: Array

    @classmethod
    def fitted(cls, points: Array, sample_size: float, ridge: float = 0.0) -> Self:
        """Fit to points of this effective ``sample_size``.

        The correlation matrix R becomes (1 − ridge) R + ridge I, so that a positive ``ridge``
        keeps the rank full when the points are few.
        """
        scales, d = points.std(axis=0), points.shape[1]
        scales[scales == 0] = 1e-12  # A coordinate that never varies must still have a density.
        standard = (points - points.mean(axis=0)) / scales
        variances, axes = np.linalg.eigh(standard.T @ standard / len(points))
        # The squared correlations sum to Σ (λ − 1)², of which noise alone gives d (d − 1) / size.
        # The eigenvalues are shrunk towards 1 by that share, in logs, which keeps a thin ridge.
        noise = min(d * (d - 1) / sample_size / max(np.square(variances - 1).sum(), 1e-300), 1.0)
        variances = np.maximum((1 - ridge) * variances + ridge, 1e-14) ** (1 - noise**2)
        return cls(points.mean(axis=0), (axes / np.sqrt(variances)) @ axes.T / scales[:, None])

    def standardised(self, points: Array) -> Array:
        return (points - self.mean) @ self.whiten

    def squared_distances(self, points: Array) -> Array:
        """Return each point's squared Mahalanobis distance from the mean."""
        return np.square(self.standardised(points)).sum(axis=-1)

    @property
    def log_jacobian(self) -> float:
        return float(np.linalg.slogdet(self.whiten)[1])

    def forward(self, points: Array) -> tuple[Array, float]:
        """Return the standardised points and the log Jacobian, as a layer of a flow does."""
        return self.standardised(points), self.log_jacobian

    def backward(self, points: Array) -> Array:
        """Return the points that these standard normal ones stand for."""
        return self.mean + np.linalg.solve(self.whiten.T, points.T).T
