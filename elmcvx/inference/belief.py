"""An estimate of y together with its error, to first order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.inference.whitening import whitening
from elmcvx.noise.noise import JointNoise, Noise
from elmcvx.tolerances import CONIC, FEASIBLE, ROUNDING

LEAST_DOF = 3.0
"""Regression takes degrees of freedom away, but an error with fewer than these says nothing."""

UNSEEN_LIMIT = 12.0
"""The most that a draw beyond the sample adds, as a multiple of the measured variance. It is fitted
to simulation: with less, three known variances cover under 90%; with more, four known moments have
intervals over three times as wide as needed."""

CANCELLING = 1e-3
"""Whitening resolves 1e-6 of a residual's scale. This much of its parts' errors is added to that
scale, so that what is left of them after cancelling, 1e-9 at most, counts as no variance."""


@dataclass(frozen=True, eq=False)
class Residuals:
    """Quantities that would be 0 but for noise: ``values`` = ``slopes`` @ g + ``outside`` @ ε.

    Attributes
    ----------
    floors : the least scale of each, for whitening.
    tolerances : how far from 0 each may be for no reason but a solver's accuracy.
    """

    values: Array
    slopes: Array
    outside: Array
    floors: Array
    tolerances: Array

    def __len__(self) -> int:
        return len(self.values)

    def mixed(self, rows: Array) -> "Residuals":
        """Return some linear combinations of these."""
        return Residuals(
            values=rows @ self.values,
            slopes=rows @ self.slopes,
            outside=rows @ self.outside,
            floors=np.abs(rows) @ self.floors,
            tolerances=np.abs(rows) @ self.tolerances,
        )

    @np.errstate(under="ignore")
    def whitened(self, noise: Noise | JointNoise) -> tuple["Residuals", "Residuals"]:
        """Return combinations that are uncorrelated with variance 1.

        Also return any that noise cannot explain, since they have no variance and yet are not 0.
        """
        own = np.square(self.outside).sum(axis=1)
        covariance = noise.times(self.slopes) @ self.slopes.T + self.outside @ self.outside.T
        scales = np.sqrt(np.square(self.slopes) @ noise.variances + own) + self.floors
        rows, varies = whitening(covariance, scales)
        is_broken = ~varies & (np.abs(rows @ self.values) > np.abs(rows) @ self.tolerances)
        return self.mixed(rows[varies]), self.mixed(rows[is_broken])

    @property
    def from_draws(self) -> float:
        """How many of these, once whitened, owe their variance to the draws."""
        return len(self) - float(np.square(self.outside).sum())


@dataclass(frozen=True, eq=False)
class Belief:
    """The estimate ``y``, whose error is J g + M ε, and anything along the ``loose`` columns.

    Attributes
    ----------
    response, noise : J, and the covariance Ω of the features' noise g.
    outside : M, for the errors ε of measurements, which are independent standard normals.
    loose : the directions that nothing has fixed, such as the scale.
    sizes : roughly the error of each entry of y before any conditioning, to judge rounding by.
    used : the whitened residuals that it has been conditioned on.
    unseen : if means are known, a root of the covariance that a draw beyond the sample gives g.
    worth : the effective sample size behind the gains, if it is more than the noise's dof.
    """

    y: Array
    response: Any
    noise: Noise | JointNoise
    outside: Array
    loose: Array
    sizes: Array
    used: tuple[Residuals, ...] = ()
    unseen: Any = None
    worth: float = 0.0

    def residuals(self, rows: Array, values: Array, errors: Array | None = None) -> Residuals:
        """Return the residuals of equations with these Jacobian ``rows`` A, and a root of R."""
        outside = rows @ self.outside
        return Residuals(
            values=values,
            slopes=rows @ self.response,
            outside=outside if errors is None else outside - errors,
            floors=CANCELLING * np.abs(rows) @ self.sizes + FEASIBLE,
            tolerances=np.full(len(rows), CONIC),
        )

    @np.errstate(under="ignore")
    def covariance_with(self, residuals: Residuals) -> Array:
        """Return Cov(y, r), which for equations is Σ Aᵀ."""
        sampling = self.response @ self.noise.times(residuals.slopes).T
        return sampling + self.outside @ residuals.outside.T

    def times(self, rows: Array) -> Array:
        """Return Σ rowsᵀ."""
        return self.covariance_with(self.residuals(rows, np.zeros(len(rows))))

    @np.errstate(under="ignore")
    def less(self, gain: Array, residuals: Residuals) -> "Belief":
        """Return y − K r. Its error follows: J loses K times r's slopes, and so does M."""
        response = self.response
        is_dense = isinstance(response, np.ndarray)
        return replace(
            self,
            y=self.y - gain @ residuals.values,
            response=response - gain @ residuals.slopes
            if is_dense
            else response.less(gain, residuals.slopes),
            outside=self.outside - gain @ residuals.outside,
        )

    @property
    def fitted(self) -> float:
        """How many of the gains were estimated from the draws, and not given."""
        return sum(residuals.from_draws for residuals in self.used)

    @np.errstate(under="ignore")
    def errors(self, rows: Array) -> tuple[Array, Array]:
        """Return the standard error of each entry of ``rows @ y``, and its degrees of freedom."""
        variance, dof = self.variances_of(rows @ self.response, rows @ self.outside)
        if self.used:  # Conditioning leaves a difference, which cannot be known below rounding.
            variance += 5 * ROUNDING * np.square(rows) @ np.square(self.sizes)
        return np.sqrt(variance), dof

    @np.errstate(under="ignore")
    def variances_of(self, slopes: Array, outside: Array) -> tuple[Array, Array]:
        """Return the variance of each entry of ``slopes @ g + outside @ ε``, and its dof."""
        variance, dof = self.noise.along(slopes)
        variance += ROUNDING / 2 * np.square(slopes) @ np.abs(self.noise.variances)
        if fitted := self.fitted:
            # As in any regression with k coefficients and ν degrees of freedom left: the residuals
            # understate the variance by 1 + k / ν, and the coefficients' errors add k / (ν − 1).
            worth = np.maximum(dof, self.worth)
            left = np.maximum(worth - fitted, np.minimum(worth, LEAST_DOF))
            variance *= (1 + fitted / left) * (1 + fitted / np.maximum(left - 1, LEAST_DOF - 1))
            dof = dof * left / worth
        if self.unseen is not None:
            # The features' errors cancel wherever the draws lie, but need not in the tail.
            variance += np.minimum(
                np.square(slopes @ self.unseen).sum(axis=1), UNSEEN_LIMIT * variance
            )
        if not self.noise.is_measured:
            return np.where(variance > 1e-6, np.inf, variance), dof
        if not outside.size:
            return variance, dof
        # A measurement's variance is given, so it adds to the whole without adding to its doubt.
        total = variance + np.square(outside).sum(axis=1)
        return total, dof / np.maximum(np.square(variance / np.maximum(total, 1e-300)), 1e-9)
