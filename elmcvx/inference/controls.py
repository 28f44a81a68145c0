"""Equations that the estimate does not use: a test of the known constants, and control variates.

A known constant replaces its density's moment equation. The residual r of that equation has mean
zero if the constant is right. A large r is therefore evidence against the constant, and a small
one is noise that can be regressed out of the estimate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from elmcvx.arrays import Array
from elmcvx.formulation.polyhedron import NEGLIGIBLE
from elmcvx.formulation.program import Program
from elmcvx.inference.noise import Noise
from elmcvx.inference.sensitivity import Sensitivity


@dataclass(frozen=True, eq=False)
class Controls:
    """Residuals scaled to be uncorrelated with variance 1; each is ``rows @ g``."""

    rows: Array
    residuals: Array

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
    def regress(self, response: Array, noise: Noise) -> tuple[Array, Array]:
        """Return the correction to y, and the response that is left."""
        slopes = response @ noise.total @ self.rows.T
        return -slopes @ self.residuals, response - slopes @ self.rows
