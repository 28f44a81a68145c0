"""The automatic scheme, the bracket and the quadrature on independent sums."""

import math
from functools import partial

import numpy as np
from scipy import stats

import elmcvx as elm
from benchmarks.measure import best_time, study, table, z_score
from benchmarks.problems import SUMS
from elmcvx import reference

OURS = {
    "100 lognorm(2)": elm.SumExceeds([stats.lognorm(2)] * 100, 1e5),
    "20 pareto(1.5)": elm.SumExceeds([stats.pareto(1.5)] * 20, 1e3),
    "8 beta(2, 5)": elm.SumExceeds([stats.beta(2, 5)] * 8, 6),
    "6 invgauss(1), scale 1e-6": elm.SumExceeds([stats.invgauss(1, scale=1e-6)] * 6, 1e-4),
    "3 weibull(4)": elm.SumExceeds([stats.weibull_min(4)] * 3, 20),
    "30 unlike exponentials": elm.SumExceeds([stats.expon(0, 1 + k / 10) for k in range(30)], 300),
}


def plain_ak(n=1_000_000):
    x = np.random.default_rng(0).standard_exponential((9, n)) ** (1 / 0.9)
    return 10 * np.exp(-(np.maximum(x.max(axis=0), 90 - x.sum(axis=0)) ** 0.9)).mean()


def cells():
    unit = best_time(plain_ak, 5)[0]
    for seed, (key, cell) in enumerate(reference.cells().items()):
        event = cell.event
        seconds, result = best_time(partial(elm.estimate, event, rel_error=1e-3, rng=seed))
        bracket = elm.bounds(event)
        exact = elm.estimate(event, "quadrature")
        holds = bracket.lower <= cell.probability <= bracket.upper
        gaps = (abs(found.probability / cell.probability - 1) for found in (result, exact))
        yield *key, seconds / unit, *gaps, bracket.upper / bracket.lower - 1, holds


def others():
    own = {name: (e, elm.estimate(e, "quadrature").log_probability) for name, e in OURS.items()}
    for seed, (name, (event, quoted)) in enumerate((SUMS | own).items()):
        # The quoted truth has six decimals, which some of these runs beat.
        truth = elm.estimate(event, "quadrature").log_probability
        bracket = elm.bounds(event)
        found = study(event, runs=200, rel_error=0.01, rng=seed)
        worst = max(result.rel_error for result in found.results)
        holds = bracket.log_lower <= quoted <= bracket.log_upper
        row = worst, z_score(found, truth), f"{found.coverage(truth):.1%}", abs(truth - quoted)
        yield name, f"1e{truth / math.log(10):.0f}", *row, holds


if __name__ == "__main__":
    header = ["α", "γ", "time / a million AK draws", "auto's miss", "quadrature's miss"]
    table("rel_error=1e-3", [*header, "bracket's width", "bracket holds"], cells())
    header = ["sum", "probability", "largest error", "z", "coverage", "quadrature's miss"]
    table("rel_error=0.01, 200 runs", [*header, "bracket holds"], others())
