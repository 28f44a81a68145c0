"""A Gaussian process for the score, and the choice of its form.

Forms are compared by the marginal likelihood of the scores themselves, with each warp's Jacobian.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from elmcvx.arrays import Array
from elmcvx.rare.events.inputs import Inputs
from elmcvx.rare.surrogate.kernel import RIDGES, Kernel
from elmcvx.rare.surrogate.settings import Settings
from elmcvx.rare.surrogate.warps import WARPS, Warped
from elmcvx.samplers.searches.normal_space import gradients

SMOOTHNESS = (math.inf, 2.5, 1.5)
"""Matérn's ν. The last suits kinks."""
FREE_COST = 0.8
"""The log-likelihood that each free parameter of the kernel must gain."""
TUNING_STEPS = 30
"""Likelihood steps in one fit. Each fit starts from the last, so they add up."""


@dataclass(frozen=True)
class KernelForm:
    """The space that is curved, the scores' warp, ν, and whether the kernel has free rows."""

    in_units: bool = False
    warp: str = "none"
    nu: float = 2.5
    is_free: bool = False

    def neighbours(self, has_units: bool, settings: Settings) -> list["KernelForm"]:
        """Return the forms that differ in one choice, or this one if there are none."""
        found = [replace(self, warp=warp) for warp in WARPS if settings.warps]
        found += [replace(self, nu=nu) for nu in SMOOTHNESS if settings.smoothness]
        if has_units and settings.own_units:
            found.append(replace(self, in_units=not self.in_units))
        return [form for form in found if form != self] or [self]


@dataclass(frozen=True, eq=False)
class Features:
    """A point's normal scores and, unless the inputs are normal, its values at a like scale."""

    inputs: Inputs
    centre: Array | None
    spread: Array | None

    @classmethod
    def of(cls, inputs: Inputs, u: Array) -> "Features":
        if all(law.label.startswith("norm(") for law, _ in inputs.groups) and inputs.dof is None:
            return cls(inputs, None, None)
        x = np.clip(inputs.from_normal(u), -1e100, 1e100)
        spread = np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0) / u.std()
        return cls(inputs, np.median(x, axis=0), spread)

    def __call__(self, u: Array, in_units: bool) -> tuple[Array, Array]:
        """Return the features of the curved part, and those of the plane."""
        if self.centre is None:
            return u, u
        x = np.clip((self.inputs.from_normal(u) - self.centre) / self.spread, -1e3, 1e3)
        return np.hstack([x, u[:, x.shape[1] :]]) if in_units else u, np.hstack([u, x])


@dataclass(frozen=True, eq=False)
class Process:
    """Predicts margins, which are at least 0 where a part fails, at points of normal space.

    ``weights`` has a column for each part that shares the kernel, and ``sizes`` each one's
    amplitude.
    """

    form: KernelForm
    features: Features
    kernel: Kernel
    known: tuple[Array, Array]
    root: Array
    weights: Array
    threshold: Array
    sizes: Array
    merit: float

    @classmethod
    def fitted(
        cls,
        form: KernelForm,
        features: Features,
        u: Array,
        warped: Warped,
        start: Kernel,
        tune: bool,
    ) -> "Process":
        """Fit with the parameters of ``start``, or if ``tune`` with better ones near them."""
        known = features(u, form.in_units)
        y = warped.values
        kernel = replace(start, nu=form.nu)
        kernel = kernel.tuned(*known, y, TUNING_STEPS) if tune else kernel
        covariance, failed = kernel(*known, *known), True
        while failed:
            root, failed = lapack.dpotrf(covariance + kernel.noise * np.eye(len(y)), lower=True)
            kernel = replace(kernel, sizes=kernel.sizes + [0, 0, 2.0 * bool(failed)])
        merit = warped.log_jacobian - FREE_COST * kernel.free.size - kernel.loss(*known, y)[0]
        weights = lapack.dpotrs(root, y, lower=True)[0]
        return cls(
            form=form,
            features=features,
            kernel=kernel,
            known=known,
            root=root,
            weights=weights[:, None],
            threshold=np.array([warped.threshold]),
            sizes=np.ones(1),
            merit=merit,
        )

    def sharing(self, parts: list[Warped]) -> "Process":
        """Return the process of several parts, with this kernel and each one's likeliest size."""
        y = np.transpose([part.values for part in parts])
        weights = lapack.dpotrs(self.root, y, lower=True)[0]
        sizes = np.sqrt(np.maximum((y * weights).mean(axis=0), 0.1))
        thresholds = np.array([part.threshold for part in parts])
        return replace(self, weights=weights, threshold=thresholds, sizes=sizes)

    def freed(self, rng: np.random.Generator) -> Kernel:
        """Return a new start for the free rows: near where the slope varies most."""
        z, h = (part[-100:] for part in self.known)
        d, flat = z.shape[1], np.zeros((1, h.shape[1]))
        slopes = gradients(lambda z: self.kernel(z, flat, *self.known) @ self.weights, z)[..., 0]
        ways = np.linalg.eigh(np.atleast_2d(np.cov(slopes.T)))[1].T[::-1]
        rows = np.resize(ways, (RIDGES, d)) + rng.standard_normal((RIDGES, d)) * 0.5 / math.sqrt(d)
        free = np.vstack([rows * math.exp(self.kernel.rates.max()) / 2, np.zeros(d)])
        return replace(self.kernel, rates=np.minimum(self.kernel.rates, -1.5), free=free)

    def mean(self, u: Array) -> Array:
        across = self.kernel(*self.features(u, self.form.in_units), *self.known)
        return across @ self.weights - self.threshold

    def _parts(self, u: Array) -> tuple[Array, tuple[Array, Array], Array]:
        across = self.kernel(*(at := self.features(u, self.form.in_units)), *self.known)
        explained = solve_triangular(self.root, across.T, lower=True, check_finite=False)
        return across @ self.weights - self.threshold, at, explained

    def predict(self, u: Array) -> tuple[Array, Array]:
        """Return the margins' means and standard deviations, shape (n, parts)."""
        means, variances = np.empty((len(u), len(self.sizes))), np.empty(len(u))
        for part in (slice(k, k + 256) for k in range(0, len(u), 256)):
            means[part], at, explained = self._parts(u[part])
            variances[part] = self.kernel.diagonal(*at) - np.square(explained).sum(axis=0)
        return means, np.outer(np.sqrt(np.maximum(variances, 0.0) + self.kernel.noise), self.sizes)

    def covariance(self, u: Array) -> Array:
        """Return the posterior covariance, without the noise."""
        _, at, explained = self._parts(u)
        return self.kernel(*at, *at) - explained.T @ explained
