"""Tests of whether a prior integrates to 1, which need only its log-density and its own draws."""

from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from elmcvx.arrays import Array
from elmcvx.errors import ElmError
from elmcvx.model import Model, solve_quietly

LogDensity = Callable[[Array], Array]

CALLS = 400
"""The log-density is called at this many of the prior's draws, and at as many of a normal's."""

SIGNIFICANT_ERRORS, LEAST_LOG_CONSTANT = 5.0, 0.02
"""A log constant counts if it is 5 standard errors from 0, and more than 0.02 besides."""

PROPER_REACH = 1e6
"""A proper density has fallen by this far from any of its draws, in units of the draw's size."""


def is_flat(log_density: LogDensity, point: Array) -> bool:
    """Say whether a density fails to fall along the first axis, or along all the axes together."""
    ways = np.array([np.eye(1, len(point))[0], np.ones(len(point))])
    far = point + PROPER_REACH * (1 + np.abs(point).max()) * np.vstack([ways, -ways])
    return bool(np.any(log_density(far) > log_density(point[None]) - 1))


def log_constant_on_line(log_density: LogDensity, point: float) -> float:
    """Return log ∫ p, by the trapezium rule in t, where x = point + 0.001 sinh t."""
    t, step = np.linspace(-25, 25, 2_001, retstep=True)
    return float(
        logsumexp(log_density(point + 1e-3 * np.sinh(t)[:, None]), b=1e-3 * np.cosh(t) * step)
    )


def is_unnormalised(log_density: LogDensity, draws: Array, rng: np.random.Generator) -> bool:
    """Say whether the draws show that log c = log ∫ p is not 0.

    Let q be the normal fitted to the draws. By Jensen's inequality, the mean of log(p / q) is at
    most log c under q, and at least log c under p. That holds in any dimension. Where p and q
    overlap, pooling their draws gives log c itself.
    """
    own, fitted = draws[:CALLS], draws[CALLS:]
    centre, spread = fitted.mean(axis=0), fitted.std(axis=0)
    correlation = np.atleast_2d(np.corrcoef(fitted.T)) + 1e-10 * np.eye(len(centre))
    normal = stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(np.linalg.cholesky(correlation))
    )
    points = np.vstack([own, centre + spread * normal.rvs(CALLS, rng).reshape(own.shape)])
    log_q = normal.logpdf((points - centre) / spread) - np.log(spread).sum()
    log_ratios = log_density(points) - log_q
    if np.isfinite(log_ratios).all():
        under_p, under_q = log_ratios.reshape(2, CALLS)
        upper = under_p.mean() + SIGNIFICANT_ERRORS * stats.sem(under_p)
        lower = under_q.mean() - SIGNIFICANT_ERRORS * stats.sem(under_q)
        if upper < -LEAST_LOG_CONSTANT or lower > LEAST_LOG_CONSTANT:
            return True
    try:
        fit = solve_quietly(Model([log_ratios, np.zeros(2 * CALLS)], [CALLS, CALLS]))
    except ElmError:
        return False
    found = fit.log_ratio(0, 1)
    has_overlap = not any(warning.kind == "overlap" for warning in fit.warnings)
    return (
        has_overlap and abs(found.value) > SIGNIFICANT_ERRORS * found.std_error + LEAST_LOG_CONSTANT
    )
