"""What each kind of knowledge does to the error, over 400 runs, and what a long ladder costs."""

import math
import warnings
from functools import partial

import numpy as np

import elmcvx as elm
from benchmarks.measure import FRESH, best_time, table
from benchmarks.samples import chained_model, gaussian_draws, weak_chain
from elmcvx import ell, log_ell, mean, measured

RUNS, SCALE, TRUTH = 400, ell("a") == 1, math.log(2)
DRAWS = {"independent": (1_000, 0.0, 1), "AR(1), ρ = 0.9": (6_000, 0.9, 1)}
# Each takes the draws and a source of fresh errors. The truths are ℓ = 1, 1.5, 2 and means 0, 1, 2.
KINDS = {
    "a sum": lambda x, rng: [SCALE, ell("b") + ell("c") == 3.5],
    "a partition": lambda x, rng: [ell("a") + ell("b") + ell("c") == 4.5],
    "a tight bound on a sum": lambda x, rng: [SCALE, ell("b") + ell("c") <= 3.5],
    "a mean": lambda x, rng: [SCALE, mean(x, "c") == 2],
    "a measured constant": lambda x, rng: [
        SCALE,
        measured(log_ell("b"), math.log(1.5) + rng.normal(0, 0.01), 0.01),
    ],
    "a measured mean": lambda x, rng: [SCALE, measured(mean(x, "c"), rng.normal(2, 0.03), 0.03)],
    "a tight vector of bounds": lambda x, rng: [SCALE, ell(["b", "c"]) <= [1.5, 2]],
}
HYPOTHESES = {
    "a ratio": lambda x: [ell("c") == 2 * ell("a")],
    "two constants": lambda x: [ell("b") == 1.5, ell("c") == 2],
    "a sum and a mean": lambda x: [ell("b") + ell("c") == 3.5, mean(x, "b") == 1],
}


def samples(draws, runs=RUNS):
    count, rho, chains = DRAWS[draws]
    for rng in map(np.random.default_rng, range(runs)):
        yield *chained_model([0, 1, 2], [1, 1.5, 2], [count] * 3, rng, rho, chains), rng


def covers(estimate, truth):
    low, high = estimate.interval()
    return low - 1e-9 <= truth <= high + 1e-9


def kinds():
    for draws in DRAWS:
        plain = np.mean([(m.solve(SCALE).log_ell["c"] - TRUTH) ** 2 for _, m, _ in samples(draws)])
        for kind, write in KINDS.items():
            fits = [model.solve(write(x, rng)) for x, model, rng in samples(draws)]
            found = [fit.log_ratio("c", "a") for fit in fits]
            coverage = np.mean([covers(estimate, TRUTH) for estimate in found])
            ratio = np.mean([(estimate.value - TRUTH) ** 2 for estimate in found]) / plain
            yield kind, draws, f"{coverage:.1%}", ratio, sum(bool(fit.warnings) for fit in fits)


def tests():
    for name, write in HYPOTHESES.items():
        chances = ([m.solve(SCALE).test(write(x)).p_value for x, m, _ in samples(d)] for d in DRAWS)
        yield name, *(f"{np.mean(np.less(found, 0.05)):.1%}" for found in chances)


def known_means(runs=2_000, n=1_000):
    """Return the variance of ℓ for the weight exp(x/2), over those with E[x] and E[x²] known."""
    found = []
    for x in np.random.default_rng(FRESH).standard_normal((runs, n)):
        model = elm.Model([0 * x, x / 2], [n, 0], ["a", "b"])
        knowledge = [SCALE, mean(x, "a") == 0, mean(x**2, "a") == 1]
        found.append([model.solve(knowledge[:k]).ell["b"] for k in (1, 2, 3)])
    squares = np.mean((np.array(found) - math.exp(1 / 8)) ** 2, axis=0)
    return squares[0] / squares[1:]


def ranges(runs=RUNS):
    for place, low in {"lower end": 1.0, "middle": 0.99, "upper end": 1 / 1.02}.items():
        rows = []
        for rng in map(np.random.default_rng, range(runs)):
            model, scale = weak_chain(rng), ell("left") == 1
            exact = model.solve([scale, ell("middle") == 1]).log_estimate("right")
            within = [scale, low <= ell("middle"), ell("middle") <= 1.02 * low]
            found = model.solve(within).log_estimate("right")
            allowed = np.ptp(exact.interval()) + math.log(1.02)
            rows.append(
                (
                    covers(found, 0.0),
                    found.value,
                    found.std_error,
                    np.ptp(found.interval()) / allowed,
                )
            )
        hits, values, errors, widths = np.transpose(rows)
        yield (
            place,
            f"{hits.mean():.1%}",
            math.sqrt(np.mean(values**2)),
            errors.mean(),
            widths.max(),
        )


def ladders(s=300):
    widths = np.linspace(1, 1.5, s)
    log_weights = gaussian_draws(np.arange(s) * 0.8, widths, [40] * s, np.random.default_rng(0))[1]

    def solve(knowledge):
        fit = elm.Model(log_weights, [40] * s).solve([ell(0) == 1, knowledge])
        return fit.rel_error, fit

    scalars = [ell(k) <= ell(k + 1) for k in range(s - 1)]
    vector = np.diff(np.eye(s), axis=0) @ log_ell(list(range(s))) >= 0
    for name, ladder in {"299 constraints": scalars, "one vector": vector}.items():
        (free, _), (bound, (_, fit)) = (best_time(partial(solve, k), 7) for k in ([], ladder))
        active = sum(np.count_nonzero(report.active) for report in fit.constraints[1:])
        yield name, active, free, bound, bound / free


if __name__ == "__main__":
    warnings.simplefilter("ignore", elm.ElmWarning)
    table(
        "A ladder", ["written as", "active", "unconstrained, s", "with it, s", "ratio"], ladders()
    )
    header = ["knowledge", "draws", "coverage", "MSE over that without", "runs that warned"]
    table("Each kind", header, kinds())
    table("True hypotheses rejected at the 5% level", ["hypothesis", *DRAWS], tests())
    print("\nKnowing E[x], and E[x²] too, cuts the variance by", known_means().round(1))
    header = [
        "truth at the",
        "coverage",
        "RMS error",
        "mean rel_error",
        "widest / (equality's + range)",
    ]
    table("A range of 2%", header, ranges())
