"""ELM as a textbook would have it: dense, slow, and sharing no code with the rest of the package.

Density t has a weight w_t that we can compute, and a constant ℓ_t that we want. It made n_t of the
n draws X_j, so its share is λ_t = n_t / n. Put a mass p_j on each draw. Then ℓ_t = Σ_j p_j
w_t(X_j), and a fit is the masses that maximise Σ_j log p_j − Σ_t n_t log ℓ_t, subject to the
knowledge.

Read ``minimiser`` first, which is the thesis's convex problem. ``Sample.covariance`` gives its
error bars, and ``Sample.maximum`` is the definition itself, for knowledge of any kind.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.special import logsumexp

Array = NDArray[Any]
Function = Callable[[Array], Array]


def minimiser(log_weights: Array, counts: Array, constraints: Callable[[Any], list[Any]]) -> Array:
    """Return the log ℓ that minimises D, subject to the CVXPY ``constraints(log_ell)``.

    The best masses are p_j = 1 / (n Σ_t w_t(X_j) exp(z_t)), where z_t = log(λ_t / ℓ_t). Putting
    them back into the likelihood leaves D(z) = Σ_j log Σ_t w_t(X_j) exp(z_t) − Σ_t n_t z_t.
    """
    log_weights, counts = np.asarray(log_weights), np.asarray(counts)
    n, sampled = counts.sum(), np.flatnonzero(counts)
    log_ell = cp.Variable(len(counts))
    z = np.log(counts[sampled] / n) - log_ell[sampled]
    exponents = log_weights[sampled] + cp.outer(z, np.ones(n))
    objective = cp.sum(cp.log_sum_exp(exponents, axis=0)) - counts[sampled] @ z
    problem = cp.Problem(cp.Minimize(objective), constraints(log_ell))
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    problem.solve(cp.CLARABEL, max_step_fraction=0.8, **tight)

    # A density that made no draws is not in D. Its constant is its sum over the masses.
    log_masses = -logsumexp(exponents.value, axis=0) - np.log(n)
    return np.where(counts > 0, log_ell.value, logsumexp(log_weights + log_masses, axis=1))


@dataclass
class Sample:
    """The pooled draws. The unknowns are y = (log ℓ_1 … log ℓ_s, μ_1 … μ_k).

    ``means`` has a pair (values, density) for each μ. ``chains`` labels many chains of one length,
    and without it the draws are independent.
    """

    log_weights: Array
    counts: Array
    means: Sequence[tuple[Array, int]] = ()
    chains: Array | None = None

    def __post_init__(self) -> None:
        self.log_weights, self.counts = np.array(self.log_weights), np.array(self.counts)
        self.s, self.n = self.log_weights.shape
        self.shares = self.counts / self.n

    def features(self, y: Array) -> Array:
        """Return u_tj = f_t(X_j) / Σ_k λ_k f_k(X_j), and for a mean u_rj (h_j − μ)."""
        densities = np.exp(self.log_weights - y[: self.s, None])
        u = densities / (self.shares @ densities)
        return np.vstack([u, *(u[r] * (h - mu) for (h, r), mu in zip(self.means, y[self.s :]))])

    def equations(self, y: Array) -> Array:
        """At the true y, a density's feature has the mean 1, and a mean's has the mean 0."""
        return self.features(y).mean(axis=1) - (np.arange(len(y)) < self.s)

    def solve(self, constraints: Callable[[Any], list[Any]]) -> Array:
        """Return y: the minimiser of D, and each mean under the masses that it gives."""
        log_ell = minimiser(self.log_weights, self.counts, constraints)
        u = self.features(np.append(log_ell, np.zeros(len(self.means))))
        return np.append(log_ell, [u[r] @ h / u[r].sum() for h, r in self.means])

    def noise(self, y: Array) -> Array:
        """Return Ω, the covariance of the equations. Each density's count is fixed."""
        u = self.features(y)
        if self.chains is None:
            # Under density t the features have the mean E[u u_t] / E[u_t], which needs no labels.
            products, totals = u @ u.T / self.n, u[: self.s].mean(axis=1)
            centres = products[:, : self.s] / totals
            return (products - centres * (self.shares * totals) @ centres.T) / (self.n - 1)
        # Whole chains are independent of each other, so the scatter of their totals will do.
        omega, drawn_by = np.zeros((len(y), len(y))), np.repeat(np.arange(self.s), self.counts)
        for t in np.flatnonzero(self.counts):
            labels = np.unique(self.chains[drawn_by == t])
            sums = [u[:, (drawn_by == t) & (self.chains == label)].sum(axis=1) for label in labels]
            omega += len(labels) * np.cov(np.transpose(sums)) / self.n**2
        return omega

    def covariance(
        self, y: Array, held: Array, residuals: Function | None = None, variances: Any = 0.0
    ) -> Array:
        """Return the sandwich J Ω Jᵀ at y, when ``held @ y`` is known, given any ``residuals``.

        D is least where the equations, weighted by λ, hold along the directions that are left free.
        J says how far y moves to keep that so. ``residuals(y)`` is 0, up to errors of these
        ``variances``, and knowing that takes away whatever a regression on it explains.
        """
        free = null_space(np.atleast_2d(held))
        weights = np.append(np.where(self.counts > 0, self.shares, 1), np.ones(len(self.means)))
        used = free.T * weights
        response = -free @ np.linalg.solve(used @ jacobian(self.equations, y) @ free, used)
        sandwich = response @ self.noise(y) @ response.T
        if residuals is None:
            return sandwich
        slopes = jacobian(residuals, y)
        spread = slopes @ sandwich @ slopes.T + variances * np.eye(len(slopes))
        return sandwich - sandwich @ slopes.T @ np.linalg.solve(spread, slopes @ sandwich)

    def sums(self, masses: Array) -> Array:
        """Return y under some masses, on the scale on which the first ℓ is 1."""
        weighted = np.exp(self.log_weights) * masses
        ells = weighted.sum(axis=1)
        means = [weighted[r] @ h / ells[r] for h, r in self.means]
        return np.append(np.log(ells / ells[0]), means)

    def maximum(
        self,
        equations: Function | None = None,
        bounds: Function | None = None,
        measurements: Function | None = None,
    ) -> Array:
        """Return the y of greatest likelihood, by brute force over the logs of the n masses.

        Each argument is a function of y. The first is 0, the second is at least 0, and the last
        gives the measurements' residuals in standard errors.
        """
        start = 1 / (self.counts @ np.exp(self.log_weights))

        def y(logs: Array) -> Array:
            return self.sums(start * np.exp(logs))

        def cost(logs: Array) -> Array:
            ells = np.exp(self.log_weights) @ (start * np.exp(logs))
            misfit = np.sum(measurements(y(logs)) ** 2) if measurements else 0.0
            return self.counts @ np.log(ells) - logs.sum() + misfit / 2

        def constraint(kind: str, function: Function) -> dict[str, Any]:
            return {"type": kind, "fun": function, "jac": lambda logs: jacobian(function, logs)}

        known = [constraint("eq", lambda logs: logs.sum(keepdims=True))]  # The masses' own scale.
        known += [constraint("eq", lambda logs: equations(y(logs)))] if equations else []
        known += [constraint("ineq", lambda logs: bounds(y(logs)))] if bounds else []
        found = minimize(
            cost,
            np.zeros(self.n),
            jac=lambda logs: jacobian(cost, logs),
            method="SLSQP",
            constraints=known,
            options={"ftol": 1e-14, "maxiter": 500},
        )
        return y(found.x)


def jacobian(function: Function, x: Array) -> Array:
    """Differentiate by a complex step, which loses no digits."""
    return np.transpose([function(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))])
