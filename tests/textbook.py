"""ELM as a textbook would have it: dense, slow, and sharing no code with the package.

A fit is the masses p on the draws that maximise Σ_j log p_j − Σ_t n_t log ℓ_t, subject to the
knowledge. The unknowns are y = (log ℓ_1 … log ℓ_s, μ_1 … μ_k), and each is a sum over the masses.

For the errors, give draw j the features

    u_tj = f_t(X_j) / q(X_j),   with f_t = w_t / ℓ_t and q = Σ_t λ_t f_t,

and for a mean of h under density r, u_rj (h_j − μ). At the truth the first have mean 1 and the
second mean 0. The sandwich is those equations, linearised.
"""

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.special import logsumexp


def minimiser(log_weights, counts, constraints):
    """Return the log ℓ that minimises D, subject to ``constraints(log_ell)``."""
    shares, sampled = counts / counts.sum(), counts > 0
    log_ell = cp.Variable(len(counts))
    z = np.log(shares[sampled]) - log_ell[np.flatnonzero(sampled)]
    exponents = log_weights[sampled] + cp.reshape(z, (-1, 1), order="F") @ np.ones(
        (1, counts.sum())
    )
    objective = cp.sum(cp.log_sum_exp(exponents, axis=0)) - counts[sampled] @ z
    tight = {
        "tol_gap_abs": 1e-11,
        "tol_gap_rel": 1e-11,
        "tol_feas": 1e-11,
        "max_step_fraction": 0.8,
    }
    cp.Problem(cp.Minimize(objective), constraints(log_ell)).solve(cp.CLARABEL, **tight)
    # An unsampled density's constant is a plain average over the mixture.
    log_q = logsumexp(log_weights[sampled] + z.value[:, None], axis=0)
    averages = logsumexp(log_weights - log_q, axis=1) - np.log(counts.sum())
    return np.where(sampled, log_ell.value, averages)


class Sample:
    """``means`` lists pairs (values, density), and ``chains`` labels many chains of one length."""

    def __init__(self, log_weights, counts, means=(), chains=None):
        self.log_weights, self.counts = np.array(log_weights), np.array(counts)
        self.means, self.chains = means, chains
        self.s, self.n = self.log_weights.shape

    def features(self, y):
        f = np.exp(self.log_weights - y[: self.s, None])
        u = f / (self.counts / self.n @ f)
        return np.vstack([u, *(u[r] * (h - mu) for (h, r), mu in zip(self.means, y[self.s :]))])

    def equations(self, y):
        return self.features(y).mean(axis=1) - (np.arange(len(y)) < self.s)

    def noise(self, y):
        """Return Ω, the covariance of the equations. Each density's count is fixed."""
        u, shares = self.features(y), self.counts / self.n
        if self.chains is None:
            # Under density t the features have the mean E[u u_t] / E[u_t], which needs no labels.
            gram, totals = u @ u.T / self.n, u[: self.s].mean(axis=1)
            own = gram[:, : self.s] / totals
            return (gram - own * (shares * totals) @ own.T) / (self.n - 1)
        omega, drawn_by = 0, np.repeat(np.arange(self.s), self.counts)
        for t in np.flatnonzero(self.counts):
            labels = np.unique(self.chains[drawn_by == t])
            totals = [u[:, (drawn_by == t) & (self.chains == c)].sum(axis=1) for c in labels]
            omega = omega + len(labels) * np.cov(np.transpose(totals)) / self.n**2
        return omega

    def solved(self, constraints):
        """Return y: the minimiser of D, and each mean under the masses that it gives."""
        log_ell = minimiser(self.log_weights, self.counts, constraints)
        u = self.features(np.append(log_ell, np.zeros(len(self.means))))
        return np.append(log_ell, [u[r] @ h / u[r].sum() for h, r in self.means])

    def sums(self, masses):
        """Return y under some masses, on the scale on which the first ℓ is 1."""
        weighted = np.exp(self.log_weights) * masses
        ells = weighted.sum(axis=1)
        means = [weighted[r] @ h / ells[r] for h, r in self.means]
        return np.append(np.log(ells / ells[0]), means)

    def maximum(self, equations=None, bounds=None, measurements=None):
        """Return the y of greatest likelihood, by brute force over the n masses.

        Each argument is a function of y. The first is 0, the second is at least 0, and the last
        gives the measurements' residuals in standard errors.
        """
        start = 1 / (self.counts @ np.exp(self.log_weights))

        def y(logs):
            return self.sums(start * np.exp(logs))

        def cost(logs):
            ells = np.exp(self.log_weights) @ (start * np.exp(logs))
            misfit = np.sum(measurements(y(logs)) ** 2) if measurements else 0.0
            return self.counts @ np.log(ells) - logs.sum() + misfit / 2

        def stated(kind, function):
            return {"type": kind, "fun": function, "jac": lambda logs: jacobian(function, logs)}

        constraints = [stated("eq", lambda logs: logs.sum(keepdims=True))]  # The masses' own scale.
        constraints += [stated("eq", lambda logs: equations(y(logs)))] if equations else []
        constraints += [stated("ineq", lambda logs: bounds(y(logs)))] if bounds else []
        found = minimize(
            cost,
            np.zeros(self.n),
            jac=lambda logs: jacobian(cost, logs),
            method="SLSQP",
            constraints=constraints,
            options={"ftol": 1e-14, "maxiter": 500},
        )
        return y(found.x)

    def covariance(self, y, held, residuals=None, errors=0.0):
        """Return the sandwich J Ω Jᵀ at y, when ``held`` @ y is known, given any ``residuals``.

        D's optimality conditions are the equations weighted by λ, along the directions left free.
        ``residuals(y)`` is 0 up to normal errors with the variances ``errors``.
        """
        free = null_space(np.atleast_2d(held))
        shares = np.where(self.counts > 0, self.counts / self.n, 1)
        used = free.T * np.append(shares, np.ones(len(self.means)))
        response = -free @ np.linalg.solve(used @ jacobian(self.equations, y) @ free, used)
        sandwich = response @ self.noise(y) @ response.T
        if residuals is None:
            return sandwich
        slopes = jacobian(residuals, y)
        spread = slopes @ sandwich @ slopes.T + errors * np.eye(len(slopes))
        return sandwich - sandwich @ slopes.T @ np.linalg.solve(spread, slopes @ sandwich)


def jacobian(function, x):
    """Differentiate by a complex step, which loses no digits."""
    return np.transpose([function(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))])
