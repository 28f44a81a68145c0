"""The four posteriors of Jia and Seljak's Gaussianized bridge sampling (GBS), from exact draws.

Each prior is uniform on a box, and is part of the evidence. GBS's standard errors are those in the
notebooks of its package, bayesfast, from 12,000 NUTS draws.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import elmcvx as elm
from benchmarks.evidence import figures
from benchmarks.measure import FRESH, table


@dataclass(frozen=True)
class Boxed:
    draw: Callable
    log_likelihood: Callable
    half_widths: np.ndarray
    truth: float = np.nan
    quoted: float = np.nan

    def evidence(self, n, calls, rng):
        draws = self.draw(n + n // 4, rng)
        draws = draws[(np.abs(draws) < self.half_widths).all(axis=1)][:n]
        log_prior, bounds = -np.log(2 * self.half_widths).sum(), np.outer(self.half_widths, [-1, 1])
        return elm.evidence(
            draws, lambda x: self.log_likelihood(x) + log_prior, bounds, rng, max_evaluations=calls
        )


def funnel(n, rng):
    first = rng.standard_normal((n, 1))
    return np.hstack([first, np.exp(first / 2) * rng.standard_normal((n, 15))])


def log_funnel(x):
    return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1:], 0, np.exp(x[:, :1] / 2)).sum(
        axis=1
    )


def banana(d):
    turn = stats.ortho_group.rvs(d, random_state=0)

    def draw(n, rng):
        y = np.repeat(rng.normal(1, 0.5**0.5, (n, d // 2)), 2, axis=1)
        y[:, 1::2] = rng.normal(y[:, ::2] ** 2, 0.005**0.5)
        return y @ turn

    def log_likelihood(x):
        y = x @ turn.T
        return -((y[:, ::2] ** 2 - y[:, 1::2]) ** 2 / 0.01 + (y[:, ::2] - 1) ** 2).sum(axis=1)

    return Boxed(draw, log_likelihood, np.full(d, 15.0), d / 2 * np.log(0.1 * np.pi / 900), 0.053)


def cauchy(d):
    ends = stats.cauchy(5).cdf([-100, 100])

    def draw(n, rng):
        return stats.cauchy(5).ppf(rng.uniform(*ends, (n, d))) * rng.choice([-1, 1], (n, d))

    def log_likelihood(x):
        return np.log((1 / (1 + (x - 5) ** 2) + 1 / (1 + (x + 5) ** 2)) / (2 * np.pi)).sum(axis=1)

    return Boxed(draw, log_likelihood, np.full(d, 100.0), d * np.log(np.ptp(ends) / 200), 0.093)


def ring(d):
    """Its evidence is the trace of a power of the transfer matrix, and its draws are Gibbs's."""
    grid = np.linspace(-3, 3, 601)
    sizes = np.linalg.eigvalsh(0.01 * np.exp(-((grid[:, None] ** 2 + grid**2 - 2) ** 2)))

    def draw(n, rng):
        x = rng.normal(size=(n, d))
        for sweep in range(200):  # Alternate sites are independent, given the others.
            own, other = x[:, sweep % 2 :: 2], x[:, 1 - sweep % 2 :: 2] ** 2
            room = 2 - (other + np.roll(other, 1 - 2 * (sweep % 2), axis=1)) / 2
            new = rng.uniform(-2.3, 2.3, own.shape)
            gain = 2 * ((own**2 - room) ** 2 - (new**2 - room) ** 2)
            np.copyto(own, new, where=gain > -rng.standard_exponential(own.shape))
        return x

    def log_likelihood(x):
        return -((x**2 + np.roll(x, 1, axis=1) ** 2 - 2) ** 2).sum(axis=1)

    return Boxed(draw, log_likelihood, np.full(d, 5.0), np.log(np.sum((sizes / 10) ** d)), 0.065)


PROBLEMS = {
    "funnel, 16": Boxed(funnel, log_funnel, np.array([4.0] + [30.0] * 15), -63.49467, 0.017),
    "banana, 32": banana(32),
    "Cauchy, 48": cauchy(48),
    "ring, 64": ring(64),
}


def rows(seeds):
    for name, problem in PROBLEMS.items():
        began = time.perf_counter()
        found = [
            problem.evidence(12_000, 200_000, np.random.default_rng(FRESH + seed))
            for seed in range(seeds)
        ]
        yield (
            name,
            f"{problem.truth:.4f}",
            *figures(found, problem.truth),
            (time.perf_counter() - began) / seeds,
            problem.quoted,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", elm.ElmWarning)
    header = [
        "posterior",
        "log evidence",
        "RMS error",
        "coverage",
        "runs that warned",
        "seconds",
        "GBS",
    ]
    table("12,000 draws and 200,000 calls", header, rows(int(sys.argv[1]) if sys.argv[1:] else 10))
