"""The evidence from 4,000 draws and 8,000 calls, beside bridgesampling's quoted errors."""

import sys
import time
import warnings

import numpy as np
from scipy import stats

import elmcvx as elm
from benchmarks import posteriors
from benchmarks.measure import FRESH, table

SEEDS = int(sys.argv[1]) if __name__ == "__main__" and sys.argv[1:] else 30


def figures(found, truth):
    misses = np.array([z.log_evidence - truth for z in found])
    coverage = np.mean([z.interval()[0] <= truth <= z.interval()[1] for z in found])
    return (
        float(np.sqrt(np.mean(misses**2))),
        f"{coverage:.0%}",
        sum(bool(z.warnings) for z in found),
    )


def exact_draws():
    for name, posterior in posteriors.POSTERIORS.items():
        began = time.perf_counter()
        rngs = map(np.random.default_rng, range(FRESH, FRESH + SEEDS))
        found = [
            elm.evidence(posterior.draw(4_000, rng), posterior.log_density, posterior.bounds, rng)
            for rng in rngs
        ]
        error, *rest = figures(found, 0.0)
        yield (
            name,
            error,
            *rest,
            (time.perf_counter() - began) / SEEDS,
            error / posterior.quoted or "–",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", elm.ElmWarning)
    header = [
        "posterior",
        "RMS error",
        "coverage",
        "runs that warned",
        "seconds",
        "over bridgesampling's",
    ]
    rows = table("Exact draws", header, exact_draws())
    print("\nGeometric mean:", round(stats.gmean([row[-1] for row in rows[:3]]), 3))
    runs = map(posteriors.schools_run, range(FRESH, FRESH + SEEDS))
    found = [
        elm.evidence(run, posteriors.log_schools, posteriors.SCHOOLS_BOUNDS, seed)
        for seed, run in enumerate(runs, FRESH)
    ]
    table(
        "32 emcee walkers, 1,500 steps",
        header[:4],
        [("eight schools", *figures(found, posteriors.SCHOOLS_TRUTH))],
    )
