"""An optimum, certified and turned into estimates with a covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SolverError
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.inference.controls import Controls
from elmcvx.inference.deferred import feasible, with_scale_set
from elmcvx.inference.estimates import Estimate
from elmcvx.inference.features import complete_z
from elmcvx.inference.links import WeakestLink
from elmcvx.inference.moments import Moments, measure
from elmcvx.inference.noise import Noise
from elmcvx.inference.sensitivity import Sensitivity, guarded_noise, linearise
from elmcvx.solvers.dispatch import Optimum
from elmcvx.solvers.kkt import Certificate, certify


@dataclass(frozen=True, eq=False)
class Analysis:
    """The numbers behind a ``Fit``.

    Attributes
    ----------
    z : every density's z at the optimum, where the moments were measured.
    y : the reported (z, c), after any control variates and deferred constraints.
    released : a first-order estimate of y with the inequalities taken away.
    response : the error of y is ``response @ g``. Inequalities are not held in it, because an
        active bound hides the noise on one side only.
    """

    optimum: Optimum
    control_variates: bool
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
    response: Array

    @property
    def matrix(self) -> WeightMatrix:
        return self.optimum.task.matrix

    @cached_property
    def log_ell(self) -> Array:
        """log ℓ, up to one additive constant unless ``has_scale``."""
        return np.where(self.unseen, -np.inf, self.matrix.log_shares - self.y[:-1] + self.y[-1])

    def errors(self, weights: Array) -> tuple[Array, Array]:
        """Return the standard error and dof of each row of ``weights @ log ℓ``."""
        variance, dof = self.noise.along(on_y(weights) @ self.response)
        if fitted := self.control_variates * len(self.controls.rows):
            # The regression both hides some noise and adds its own.
            # It also leaves the variance as a difference, which cannot be known below rounding.
            variance += 1e-14 * self.noise.along(on_y(weights) @ self.sensitivity.response)[0]
            dof = np.maximum(dof - fitted, 3.0)
            variance = variance * (1 + fitted / dof) * (1 + fitted / (dof - 1))
        if self.moments.unmeasured:
            variance = np.where(variance > 1e-6, np.inf, variance)
        return np.where(weights[:, self.unseen].any(axis=1), np.inf, np.sqrt(variance)), dof

    def estimate(self, weights: Array) -> Estimate:
        """Return ``weights @ log ℓ`` with its error and its feasible range."""
        with np.errstate(invalid="ignore"):
            value = float(weights[weights != 0] @ self.log_ell[weights != 0])
        (error,), (dof,) = self.errors(weights[None])
        if not np.isfinite(value):
            return Estimate(value, np.inf)
        around = self.optimum.task.program.stated.along(self.y, np.eye(len(self.y)))
        low, high = around.extent(on_y(weights))
        error = 0.0 if low == high else float(error)
        return Estimate(value, error, float(dof), (value + low, value + high))


def on_y(weights: Array) -> Array:
    """Turn weights on log ℓ into weights on y = (z, c)."""
    return np.concatenate([-weights, weights.sum(axis=-1, keepdims=True)], axis=-1)


@np.errstate(under="ignore")
def analyse(optimum: Optimum, control_variates: bool) -> Analysis:
    """Check that the optimum is one, and is unique; then work out its errors."""
    task = optimum.task
    matrix, program, core = task.matrix, task.program, task.program.core
    z, unseen = complete_z(matrix, optimum.x[:-1])
    moments = measure(matrix, z)
    if optimum.solver == "newton" and not task.is_pinned:
        optimum, z, moments = _last_step(optimum, z, moments)
    x = optimum.x
    certificate = certify(task, x, moments.derivatives)
    rigid = core.rigid(certificate.tight)
    task.graph.require_unique(core.held(rigid))
    sensitivity = pressed = linearise(task, moments, core.held(rigid))
    if np.any(certificate.tight & ~rigid):
        pressed = linearise(task, moments, core.held(certificate.tight))
    WeakestLink.of(matrix, pressed.inverse).require(task.graph)
    _require_converged(optimum, certificate, moments)

    y = with_scale_set(task, np.append(z, x[-1]), unseen)
    gradient = np.zeros(len(z))
    gradient[matrix.sampled] = moments.derivatives.gradient
    released, response = y + sensitivity.response @ gradient, sensitivity.response
    noise = guarded_noise(task, moments)
    controls = Controls.of(program, sensitivity, noise, gradient, released)
    if control_variates and len(controls.rows):
        change, response, noise = controls.plausible().regress(response, noise)
        # An unsampled constant is a plain average, so its correction is linear in ℓ, not in z.
        change[matrix.unsampled] = -np.log1p(np.maximum(-change[matrix.unsampled], -0.9))
        released = with_scale_set(task, released + change, unseen)
        y = feasible(task, released, sensitivity.response @ noise.total @ sensitivity.response.T)
    else:
        y = feasible(task, y, np.eye(len(y)) if control_variates else None)
    stated = core.held(rigid & (core.owners >= 0))
    has_scale = program.scale_row is not None or task.graph.has_scale(stated)
    return Analysis(
        *(optimum, control_variates, z, unseen, moments, certificate, sensitivity, noise),
        *(controls, has_scale, y, released, response),
    )


def _last_step(optimum: Optimum, z: Array, moments: Moments) -> tuple[Optimum, Array, Moments]:
    """Take one more Newton step, if it is so short that its effect is linear to rounding."""
    matrix, here = optimum.task.matrix, moments.derivatives
    move = optimum.task.step(optimum.x, here.gradient, here.hessian)
    if np.abs(move).max() > 1e-5:
        return optimum, z, moments
    change = moments.gram[:, matrix.sampled] @ move[:-1]
    change[matrix.sampled] = move[:-1]
    here = replace(here, gradient=here.gradient + here.hessian @ move[:-1])
    return replace(optimum, x=optimum.x + move), z + change, replace(moments, derivatives=here)


def extended(analysis: Analysis, matrix: WeightMatrix) -> Analysis:
    """Return the analysis of the same optimum for a matrix with more unsampled densities."""
    task = analysis.optimum.task
    program = task.program.widened(len(matrix.names) - len(task.matrix.names))
    optimum = replace(analysis.optimum, task=replace(task, matrix=matrix, program=program))
    return analyse(optimum, analysis.control_variates)


def _require_converged(optimum: Optimum, certificate: Certificate, moments: Moments) -> None:
    allowed = optimum.accuracy + 100 * moments.derivatives.rounding
    # Along a nearly flat direction a visible distance can be far below the statistical error.
    harmless = certificate.residual * certificate.distance * optimum.task.matrix.n < 1e-14
    if not (certificate.distance <= allowed or harmless):
        raise SolverError(
            f"The {optimum.solver} solver stopped {certificate.distance:.1g} from the optimum, "
            f"with KKT residual {certificate.residual:.1g}. Try another solver, and check that the "
            "densities overlap."
        )
