"""The covariance Ω of the noise, kept in parts so that we know how well it is itself known."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array


@dataclass(frozen=True, eq=False)
class Noise:
    """Ω = ``dense`` + Σ FᵀF over the ``factors``, each an independent estimate.

    ``dofs`` has the degrees of freedom of each factor, and ``dof`` those of the dense part.
    """

    dense: Array
    dof: float = np.inf
    factors: tuple[Array, ...] = ()
    dofs: tuple[float, ...] = ()

    def plus(self, part: Array) -> "Noise":
        """Add a part that is taken as known."""
        return replace(self, dense=self.dense + part)

    def with_measurements(self, count: int) -> "Noise":
        """Return the noise of a g with ``count`` more entries, each of a known variance of 1."""
        if not count:
            return self
        size, factors = len(self.dense), [np.pad(f, ((0, 0), (0, count))) for f in self.factors]
        own = np.eye(count, size + count, size)
        return Noise(
            np.pad(self.dense, (0, count)), self.dof, (*factors, own), (*self.dofs, np.inf)
        )

    @cached_property
    def _stacked(self) -> Array:
        return np.vstack(self.factors)

    @cached_property
    @np.errstate(under="ignore")
    def total(self) -> Array:
        return self.dense + self._stacked.T @ self._stacked if self.factors else self.dense

    @np.errstate(under="ignore")
    def along(self, rows: Array) -> tuple[Array, Array]:
        """Return the variance of each ``row @ g``, and its Welch–Satterthwaite dof."""
        pieces = np.maximum(np.einsum("ij,ij->i", rows @ self.dense, rows), 0.0)[None]
        if self.factors:
            starts = np.cumsum([0, *map(len, self.factors[:-1])])
            pieces = np.vstack([pieces, np.add.reduceat(np.square(self._stacked @ rows.T), starts)])
        variance = pieces.sum(axis=0)
        doubt = (1 / np.array([self.dof, *self.dofs])) @ np.square(
            pieces / np.maximum(variance, 1e-300)
        )
        return variance, 1 / np.maximum(doubt, 1e-9)
