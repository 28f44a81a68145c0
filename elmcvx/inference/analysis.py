"""The numbers behind a fit, and the errors and intervals that they give."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.program import Program
from elmcvx.formulation.region import Region
from elmcvx.inference.controls import Controls
from elmcvx.inference.estimates import Estimate, Ranged
from elmcvx.inference.moments import Moments
from elmcvx.inference.narrow import Narrow
from elmcvx.inference.noise import Noise
from elmcvx.inference.sensitivity import Sensitivity, followed
from elmcvx.solvers.dispatch import Optimum
from elmcvx.solvers.kkt import Certificate


@dataclass(frozen=True, eq=False)
class Analysis:
    """An optimum, with everything that was applied around it.

    Attributes
    ----------
    program : the constraints, with their tangents at y.
    z : every density's z at the optimum, where the moments were measured.
    y : the reported (z, means, c), after any control variates and deferred constraints.
    released : a first-order estimate of y with the inequalities taken away.
    raw_response, response : the error of y is ``response @ g``; the first is before any controls.
        Inequalities are not held in it, because an active bound hides the noise on one side only.
        Each measurement adds one entry to g.
    fitted : how many controls had their coefficients estimated from the draws.
    """

    optimum: Optimum
    control_variates: bool
    program: Program
    z: Array
    unseen: Array
    moments: Moments
    certificate: Certificate
    sensitivity: Sensitivity
    noise: Noise
    controls: Controls
    has_scale: bool
    y: Array
    released: Array
    raw_response: Array
    response: Array
    fitted: float

    @property
    def matrix(self) -> WeightMatrix:
        return self.optimum.task.matrix

    @property
    def is_corrected(self) -> bool:
        """Whether the estimate uses more than the moment equations of the unknown densities."""
        return self.control_variates or bool(self.program.efficient.any())

    @cached_property
    def log_ell(self) -> Array:
        """log ℓ, up to one additive constant unless ``has_scale``."""
        logs = self.matrix.log_shares - self.y[: len(self.z)] + self.y[-1]
        return np.where(self.unseen, -np.inf, logs)

    @cached_property
    def region(self) -> Region:
        return Region(self.program)

    @cached_property
    def narrow(self) -> Narrow | None:
        """The directions in which the inequalities leave less room than the noise does."""
        return Narrow.of(
            self.region, self.y, lambda rows: self.released_errors(rows)[0], self._metric
        )

    def _metric(self) -> Array:
        """Return the covariance by whose distance the estimate gives way to an inequality."""
        if self.is_corrected:
            return self.response @ self.noise.total @ self.response.T
        task = self.optimum.task
        metric = followed(
            task, self.moments, followed(task, self.moments, self.sensitivity.inverse).T
        )
        # An unsampled density gives way alone.
        metric[task.matrix.unsampled, task.matrix.unsampled] += 1e6 * metric.diagonal().max(
            initial=1.0
        )
        return metric

    def on_y(self, weights: Array) -> Array:
        """Turn weights on log ℓ into weights on y."""
        means = np.zeros((*weights.shape[:-1], len(self.matrix.observed)))
        return np.concatenate([-weights, means, weights.sum(axis=-1, keepdims=True)], axis=-1)

    def released_errors(self, rows: Array) -> tuple[Array, Array]:
        """Return the standard error and dof of each row of ``rows @ y``, without inequalities."""
        variance, dof = self.noise.along(rows @ self.response)
        if fitted := self.fitted:
            # The regression both hides some noise and adds its own.
            # It also leaves the variance as a difference, which cannot be known below rounding.
            sampling = (rows @ self.raw_response)[:, : self.matrix.size]
            variance += 1e-14 * self.moments.noise.along(sampling)[0]
            dof = np.maximum(dof - fitted, np.minimum(dof, 3.0))
            variance = variance * (1 + fitted / dof) * (1 + fitted / np.maximum(dof - 1, 2.0))
        if self.moments.unmeasured:
            variance = np.where(variance > 1e-6, np.inf, variance)
        return np.sqrt(variance), dof

    def errors(self, weights: Array) -> tuple[Array, Array]:
        """Return the standard error and dof of each row of ``weights @ log ℓ``."""
        rows = self.on_y(weights)
        if self.narrow is None:
            errors, dof = self.released_errors(rows)
        else:
            errors, dof = self.released_errors(rows - self.narrow.drift(rows))
            errors = np.hypot(errors, np.linalg.norm(self.narrow.spreads(rows), axis=1))
        return np.where(weights[:, self.unseen].any(axis=1), np.inf, errors), dof

    def estimate(self, weights: Array) -> Estimate:
        """Return ``weights @ log ℓ`` with its error and its feasible range."""
        with np.errstate(invalid="ignore"):
            value = float(weights[weights != 0] @ self.log_ell[weights != 0])
        if not np.isfinite(value):
            return Estimate(value, np.inf)
        (error,), (dof,), row = *self.errors(weights[None]), self.on_y(weights)
        low, high = self.region.extent(self.y, row)
        found = value, 0.0 if low == high else float(error), float(dof), (value + low, value + high)
        if self.narrow is None or low == high:
            return Estimate(*found)
        drift = self.narrow.drift(row[None])[0]
        errors, dofs = self.released_errors(np.array([row, row - drift]))
        released, held = (Estimate(value, e, d) for e, d in zip(errors.tolist(), dofs.tolist()))
        return Ranged(*found, released, held, self.region.extent(self.y, drift))
