"""Centred hierarchical models, whose slow chains may never enter the funnel's neck.

Each group has y ~ N(θ, σ) with θ ~ N(μ, τ). The columns are μ, log τ and every θ. Given τ all is
normal, so the evidence is an integral over τ alone.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.signal import lfilter

import elmcvx as elm
from benchmarks.audit.trials import Answer, Problem
from benchmarks.posteriors import log_normal

LOG_TAUS = np.linspace(-25, 10, 14_001)
RHO, CHAINS, STEPS = 0.9, 4, 1_000


@dataclass(frozen=True)
class Hierarchy:
    """The priors are μ ~ N(0, width) and τ ~ half-Cauchy(width)."""

    effects: np.ndarray
    errors: np.ndarray
    width: float

    def _log_prior(self, log_tau):
        ratio = np.exp(log_tau) / self.width
        return np.log(2 / np.pi * ratio / (1 + ratio**2))

    @np.errstate(all="ignore")
    def log_density(self, x):
        mu, log_tau, theta = x[:, :1], x[:, 1:2], x[:, 2:]
        groups = log_normal(theta - mu, np.exp(log_tau)) + log_normal(
            self.effects - theta, self.errors
        )
        found = groups.sum(axis=1) + (log_normal(mu, self.width) + self._log_prior(log_tau))[:, 0]
        return np.where(np.isnan(found), -np.inf, found)

    def _given(self, log_tau):
        """Return μ's posterior mean and precision, and the log of the density of τ and y."""
        variances = self.errors**2 + np.exp(2 * log_tau)[..., None]
        precision = (1 / variances).sum(axis=-1) + self.width**-2
        centre = (self.effects / variances).sum(axis=-1) / precision
        logs = log_normal(self.effects, np.sqrt(variances)).sum(axis=-1) + self._log_prior(log_tau)
        logs += (precision * centre**2 - np.log(precision * self.width**2)) / 2
        return centre, precision, logs

    @property
    def log_evidence(self):
        return special.logsumexp(self._given(LOG_TAUS)[2]) + math.log(LOG_TAUS[1] - LOG_TAUS[0])

    def chains(self, missed, rng):
        """Return slow chains that leave out the least τ, which has the share ``missed``."""
        noise = rng.standard_normal((CHAINS, STEPS))
        noise[:, 1:] *= math.sqrt(1 - RHO**2)
        ranks = missed + (1 - missed) * special.ndtr(lfilter([1], [1, -RHO], noise))
        log_tau = np.interp(ranks, special.softmax(self._given(LOG_TAUS)[2]).cumsum(), LOG_TAUS)
        centre, precision, _ = self._given(log_tau)
        mu = rng.normal(centre, precision**-0.5)[..., None]
        tau = np.exp(log_tau)[..., None]
        shrunk = tau**2 / (tau**2 + self.errors**2)
        theta = rng.normal(mu + shrunk * (self.effects - mu), np.sqrt(shrunk) * self.errors)
        return np.concatenate([mu, np.log(tau), theta], axis=-1)


def problem(rng):
    groups, unit = int(rng.integers(4, 17)), 10 ** rng.uniform(-2, 2)
    errors = unit * rng.uniform(0.5, 2, groups)
    effects = rng.normal(unit * rng.normal(), np.hypot(errors, unit * rng.uniform(0, 1)))
    model = Hierarchy(effects, errors, width=unit * rng.uniform(0.5, 3))
    missed = rng.choice([0, rng.uniform(0.02, 0.2)])
    draws = model.chains(missed, rng)
    calls = [None, 200_000][rng.integers(2)]
    seed = rng.integers(99)

    def solve():
        found = elm.evidence(draws, model.log_density, rng=seed, max_evaluations=calls)
        return Answer(found.log_evidence, found.std_error, found.interval())

    description = f"{groups} groups, {missed:.0%} never visited, max_evaluations={calls}"
    return Problem(description, solve, model.log_evidence, 1e-6, is_sound=missed == 0)
