"""Counts, compound sums and quantiles, beside aggregate's FFT. Needs the benchmarks extra."""

import math
import warnings

import numpy as np
from scipy import optimize, stats

import elmcvx as elm
from benchmarks.losses import OTHERS, RISK, SHEVCHENKO, SHEVCHENKO_QUANTILE, series
from benchmarks.measure import best_time, study, table, warned, z_score

SEEDS, QUANTILE_SEEDS = 100, 300
ROUNDING = 2e-4
"""Of the one true value that has only four digits."""


def calibration(problems, seeds):
    for rng, (name, problem) in enumerate(problems.items()):
        found = study(problem.event, runs=seeds, rng=rng)
        truth = problem.log_probability
        z = z_score(found, truth, ROUNDING * ("lomax" in name))
        yield name, found.rel_error, z, f"{found.coverage(truth):.0%}", warned(found), found.seconds


def ak_seconds(event, draws=100_000):
    """Return the time of a million Asmussen–Kroese draws in plain NumPy, from a tenth of them."""
    (count, severity), rng = event.marginals, np.random.default_rng(0)

    def run():
        counts = count.rvs(draws, random_state=rng)
        others = counts[counts > 1] - 1
        x = severity.rvs(others.sum(), random_state=rng)
        starts = np.cumsum(others) - others
        least = np.maximum(np.maximum.reduceat(x, starts), event.gamma - np.add.reduceat(x, starts))
        return (others + 1) @ severity.sf(least)

    return best_time(run)[0] * 1e6 / draws


def speed():
    for name, problem in RISK.items():
        if isinstance(event := problem.event, elm.CompoundExceeds):
            seconds, found = best_time(lambda event=event: elm.estimate(event, rel_error=0.01))
            yield name, found.rel_error, seconds, seconds / ak_seconds(event)
    seconds, found = best_time(lambda: elm.quantile(SHEVCHENKO, 1e-3, rel_error=1e-3))
    ratio = seconds / ak_seconds(SHEVCHENKO.at(SHEVCHENKO_QUANTILE))
    yield "0.999 quantile, Poisson(100) lognorm(2)", found.std_error / found.value, seconds, ratio


def quantiles():
    gamma, spread, z = stats.gamma(10), 55**0.5, stats.norm.isf(1e-6)
    cases = {
        "five gamma(2), 1e-6": (
            elm.SumExceeds([stats.gamma(2)] * 5),
            1e-6,
            (gamma.isf(1e-6), 1e7 * stats.gamma(11).sf(gamma.isf(1e-6))),
            QUANTILE_SEEDS,
        ),
        "ten normals, correlation 0.5, 1e-6": (
            elm.SumExceeds([stats.norm()] * 10, correlation=0.5 + 0.5 * np.eye(10)),
            1e-6,
            (spread * z, spread * stats.norm.pdf(z) * 1e6),
            QUANTILE_SEEDS // 2,
        ),
        "Poisson(100) lognorm(2), 1e-3": (SHEVCHENKO, 1e-3, (SHEVCHENKO_QUANTILE, None), SEEDS),
    }
    for name, (event, probability, (value, shortfall), seeds) in cases.items():
        found = [elm.quantile(event, probability, n=20_000, rng=rng) for rng in range(seeds)]
        values = [q.value for q in found]
        z = (np.mean(values) - value) / np.std(values, ddof=1) * seeds**0.5
        yield (
            name,
            seeds,
            z,
            covered(found, value),
            covered([q.shortfall for q in found], shortfall),
        )


def covered(estimates, truth):
    ends = np.array([estimate.interval() for estimate in estimates])
    return "–" if truth is None else f"{np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1])):.1%}"


def against_fft():
    from aggregate import build

    count = stats.poisson(20)

    def truth(gamma):
        return series(count, lambda n: stats.gamma(n).logsf(gamma), 400)

    def fft(gamma):
        found = build("agg A 20 claims sev 1 * expon poisson", log2=16, bs=1 / 256)
        return found.density_df.p_total[lambda masses: masses.index >= gamma].sum()

    for tail in (1e-3, 1e-9, 1e-20):
        gamma = optimize.brentq(lambda g, tail=tail: math.log(truth(g) / tail), 20, 200)
        event = elm.CompoundExceeds(count, stats.expon(), gamma)
        ours, found = best_time(lambda event=event: elm.estimate(event, rel_error=0.01))
        theirs, value = best_time(lambda gamma=gamma: fft(gamma))
        yield f"{tail:g}", found.probability / tail - 1, ours, float(value / tail - 1), theirs


if __name__ == "__main__":
    warnings.simplefilter("ignore", elm.ElmWarning)
    heads = ["tail", "our error", "our time, s", "FFT's error", "FFT's time, s"]
    table("Against the FFT", heads, against_fft())
    table("Speed", ["problem", "relative error", "seconds", "over a million AK draws"], speed())
    table("Quantiles", ["sum", "seeds", "z", "quantile covered", "shortfall covered"], quantiles())
    header = ["problem", "error of a run", "z", "coverage", "runs that warned", "seconds"]
    table("Reference", header, calibration(RISK, SEEDS))
    table("Other families", header, calibration(OTHERS, SEEDS // 4))
