"""Equations that the estimate does not use: a test of the known constants, and control variates.

A known constant replaces its density's moment equation. The residual r of that equation has mean
zero if the constant is right. A large r is therefore evidence against the constant, and a small
one is noise that can be regressed out of the estimate.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from elmcvx.arrays import Array
from elmcvx.formulation.polyhedron import NEGLIGIBLE
from elmcvx.formulation.program import Program
from elmcvx.inference.noise import Noise
from elmcvx.inference.sensitivity import Sensitivity

PLAUSIBLE = 5.0
"""A residual of more standard errors than this is not noise that the sample has measured."""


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
        cls, program: Program, sensitivity: Sensitivity, noise: Noise, gradient: Array, y: Array
    ) -> "Controls":
        """Collect the unused equations, at the y that ignores the inequalities."""
        surplus = program.linear.only(program.surplus)
        slopes = surplus.rows @ sensitivity.response
        informative = np.abs(slopes).max(axis=1) > NEGLIGIBLE
        rows = np.vstack([sensitivity.unused, slopes[informative]])
        residuals = np.append(sensitivity.unused @ gradient, -surplus.slack(y)[informative])
        sizes, ways = np.linalg.eigh(rows @ noise.total @ rows.T)
        whiten = ways.T / np.sqrt(np.maximum(sizes, 1e-13 * sizes.max(initial=1e-17)))[:, None]
        return cls(whiten @ rows, whiten @ residuals)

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
            noise = noise.plus(self.unexplained**2 * np.eye(len(noise.total)), np.inf)
        return -slopes @ self.residuals, response - slopes @ self.rows, noise
