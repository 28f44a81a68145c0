"""ELM as a textbook would have it: dense, slow, and sharing no code with the package.

The unknowns are y = (log ℓ_1 … log ℓ_s, μ_1 … μ_k). Draw j has the features

    u_tj = f_t(X_j) / q(X_j),   with f_t = w_t / ℓ_t and q = Σ_t λ_t f_t,

and for a mean of h under density r, u_rj (h_j − μ). At the truth the first have mean 1 and the
second mean 0. Everything below is those equations, solved and then linearised.
"""

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space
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
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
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

    def linearised(self, y, held):
        """Return a Newton step from y, and its covariance J Ω Jᵀ, when ``held`` @ y is known.

        D's optimality conditions are the equations weighted by λ, along the directions left free.
        """
        free = null_space(np.atleast_2d(held))
        shares = np.where(self.counts > 0, self.counts / self.n, 1)
        used = free.T * np.append(shares, np.ones(len(self.means)))
        response = -free @ np.linalg.solve(used @ jacobian(self.equations, y) @ free, used)
        return y + response @ self.equations(y), response @ self.noise(y) @ response.T

    def knowing(self, y, held, residuals, errors=0.0, bounds=lambda y: []):
        """Find the nearest y that meets the knowledge, and linearise again until it stays put."""
        for _ in range(6):
            start, covariance = self.linearised(y, held)
            y, covariance = nearest(start, covariance, residuals, errors, bounds)
        return y, covariance


def jacobian(function, y, step=1e-6):
    columns = [
        (function(y + step * e) - function(y - step * e)) / (2 * step) for e in np.eye(len(y))
    ]
    return np.transpose(columns)


def nearest(start, covariance, residuals, errors, bounds):
    """Return the y nearest to ``start`` that meets the knowledge, and Σ given the equations.

    ``residuals(y)`` is 0 up to normal errors with the variances ``errors``, and is replaced by its
    tangent at the answer. ``bounds(y)`` lists CVXPY constraints. The distance is ‖u‖² + ‖e‖².
    """
    sizes, ways = np.linalg.eigh(covariance)
    u, e, answer = cp.Variable(len(start)), cp.Variable(len(residuals(start))), start
    y = start + ways * np.sqrt(sizes.clip(0)) @ u
    for _ in range(4):
        slopes = jacobian(residuals, answer)
        tangent = residuals(answer) + slopes @ (y - answer)
        constraints = [tangent == cp.multiply(np.sqrt(errors), e), *bounds(y)]
        cp.Problem(cp.Minimize(cp.sum_squares(u) + cp.sum_squares(e)), constraints).solve(
            cp.CLARABEL
        )
        answer = y.value
    spread = slopes @ covariance @ slopes.T + np.diag(np.broadcast_to(errors, len(slopes)))
    return answer, covariance - covariance @ slopes.T @ np.linalg.solve(spread, slopes @ covariance)
