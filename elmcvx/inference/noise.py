"""The covariance Ω of the noise, kept in parts so that we know how well it is itself known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array

AMPLE_DOF = 200
MOST_ENTRIES = 1 << 22


@dataclass(frozen=True, eq=False)
class Noise:
    """Independent estimates of covariances that add up to Ω, each with its degrees of freedom."""

    parts: tuple[Array, ...] = ()
    dofs: tuple[float, ...] = ()

    def plus(self, part: Array, dof: float) -> "Noise":
        """Add a part. It joins the last one where that costs nothing, or memory requires it."""
        if self.parts:
            least = min(dof, self.dofs[-1])
            if least >= AMPLE_DOF or len(self.parts) * part.size > MOST_ENTRIES:
                return Noise((*self.parts[:-1], self.parts[-1] + part), (*self.dofs[:-1], least))
        return Noise((*self.parts, part), (*self.dofs, dof))

    def with_measurements(self, count: int) -> "Noise":
        """Return the noise of a g with ``count`` more entries, each of a known variance of 1."""
        if not count:
            return self
        own = np.diag(np.append(np.zeros(len(self.total)), np.ones(count)))
        return Noise(
            (*(np.pad(part, (0, count)) for part in self.parts), own), (*self.dofs, np.inf)
        )

    @cached_property
    def total(self) -> Array:
        return np.sum(self.parts, axis=0)

    @np.errstate(under="ignore")
    def along(self, rows: Array) -> tuple[Array, Array]:
        """Return the variance of each ``row @ g``, and its Welch–Satterthwaite dof."""
        pieces = np.maximum([((rows @ part) * rows).sum(axis=1) for part in self.parts], 0.0)
        variance = pieces.sum(axis=0)
        doubt = (1 / np.array(self.dofs)) @ np.square(pieces / np.maximum(variance, 1e-300))
        return variance, 1 / np.maximum(doubt, 1e-9)
