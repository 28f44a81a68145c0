"""Equations that the estimate does not use: a test of the known constants, and control variates.

A known constant replaces its density's moment equation. The residual r of that equation has mean
zero if the constant is right. A large r is therefore evidence against the constant, and a small
one is noise that can be regressed out of the estimate. A sum, a mean or a measurement leaves such a
residual too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from elmcvx.arrays import Array
from elmcvx.formulation.polyhedron import NEGLIGIBLE
from elmcvx.inference.noise import Noise

PLAUSIBLE = 5.0
"""A residual of more standard errors than this is not noise that the sample has measured."""
NO_VARIANCE = 1e-11
"""A variance this far below its terms' is rounding."""


@dataclass(frozen=True, eq=False)
class Controls:
    """Residuals scaled to be uncorrelated with variance 1; each is ``rows @ g``.

    ``unexplained`` is the size, in the units of g, of any residuals that were set aside.
    """

    rows: Array
    residuals: Array
    unexplained: float = 0.0

    @classmethod
    @np.errstate(under="ignore")
    def of(
        cls,
        unused: Array,
        left_over: Array,
        slopes: Array,
        residuals: Array,
        efficient: Array,
        noise: Noise,
        control_variates: bool,
    ) -> tuple["Controls", "Controls"]:
        """Return all the controls, and those to regress on.

        They are the ``unused`` moment equations with what is ``left_over`` in them, and the
        deferred equalities, of which the ``efficient`` ones need no ``control_variates``.
        """
        plain = ~efficient & (np.abs(slopes).max(axis=1, initial=0.0) > NEGLIGIBLE)
        rows, values = np.vstack([unused, slopes[plain]]), np.append(left_over, residuals[plain])
        newer = cls._informative(slopes[efficient], residuals[efficient], noise)
        if not len(rows):
            return newer, newer
        size = math.sqrt(((rows @ noise.total) * rows).sum(axis=1).max()) or 1.0
        rows, values = (
            np.vstack([rows, size * newer.rows]),
            np.append(values, size * newer.residuals),
        )
        sizes, ways = np.linalg.eigh(rows @ noise.total @ rows.T)
        whiten = ways.T / np.sqrt(np.maximum(sizes, 1e-13 * sizes.max(initial=1e-17)))[:, None]
        every = cls(whiten @ rows, whiten @ values)
        return every, every if control_variates else newer

    @classmethod
    def _informative(cls, rows: Array, residuals: Array, noise: Noise) -> "Controls":
        """Whiten, and drop what is met already: a repeat, or a sum that holds draw by draw."""
        if not len(rows):
            return cls(rows, residuals)
        # A variance is nothing only beside the variances that cancelled to give it.
        scales = np.sqrt(np.square(rows) @ noise.total.diagonal()) + 1e-12
        sizes, ways = np.linalg.eigh(rows @ noise.total @ rows.T / np.outer(scales, scales))
        ways = ways.T / scales
        is_met = np.abs(ways @ residuals) < 1e-6 * np.linalg.norm(ways, axis=1)
        keep = (sizes > NO_VARIANCE) | ~is_met
        whiten = ways[keep] / np.sqrt(np.maximum(sizes[keep], NO_VARIANCE))[:, None]
        return cls(whiten @ rows, whiten @ residuals)

    def estimated(self, features: int) -> float:
        """Return how many controls' worth of variance comes from the draws, not measurements."""
        return len(self.rows) - float(np.square(self.rows[:, features:]).sum())

    @property
    def distance(self) -> float:
        """How many standard errors the residuals are from zero."""
        return float(np.linalg.norm(self.residuals))

    def p_value(self, noise: Noise) -> float:
        """Return the chance of residuals this large if every constant is right."""
        count = len(self.rows)
        if self.distance < 3:
            return 1.0
        dof = max(noise.along((self.residuals @ self.rows)[None])[1][0] - count + 1, 3.0)
        return float(fdtrc(count, dof, self.distance**2 / count))

    @np.errstate(under="ignore")
    def plausible(self) -> "Controls":
        """Return the controls that are safe to regress on.

        Two densities may differ mainly in a region that no draw has reached. Their difference then
        has a tiny measured variance and a real residual, and a regression would extrapolate from it
        without bound. If that shows, each density's own equation is taken in turn, and kept only if
        what it adds is plausible.
        """
        if np.abs(self.residuals).max(initial=0.0) <= PLAUSIBLE:
            return self
        kept, unexplained = np.zeros((0, len(self.rows))), 0.0
        for own in np.linalg.pinv(self.rows):
            new = own - own @ kept.T @ kept
            size, residual = np.linalg.norm(new), abs(new @ self.residuals)
            if residual > PLAUSIBLE * size:
                unexplained = max(unexplained, residual)
            elif size > 1e-9 * np.linalg.norm(own):
                kept = np.vstack([kept, new / size])
        return replace(
            self, rows=kept @ self.rows, residuals=kept @ self.residuals, unexplained=unexplained
        )

    @np.errstate(under="ignore")
    def regress(self, response: Array, noise: Noise) -> tuple[Array, Array, Noise]:
        """Return the correction to y, the response that is left, and the noise that it meets."""
        slopes = response @ noise.total @ self.rows.T
        if self.unexplained:
            noise = noise.plus(self.unexplained**2 * np.eye(len(noise.total)))
        return -slopes @ self.residuals, response - slopes @ self.rows, noise
