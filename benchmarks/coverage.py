"""How often 95% intervals hold the truth, over 400 runs."""

import math
import warnings
from itertools import chain

import numpy as np

import elmcvx as elm
from benchmarks.measure import FRESH, study, table, warned, z_score
from benchmarks.problems import COUNTS
from benchmarks.samples import gaussian_draws, gaussian_model, parallel_tempering, replica_exchange
from elmcvx import ell, reference

RUNS = 400
SCALE = ell("a") == 1
GAUSSIANS = {
    "independent Gaussians": ([SCALE], 1_000, {}),
    "one AR(1) chain each, ρ = 0.95": ([SCALE], 5_000, {"rho": 0.95}),
    "100 short AR(1) chains each, ρ = 0.95": ([SCALE], 2_000, {"rho": 0.95, "chains": 100}),
    "two known constants": ([SCALE, ell("b") == 1.5], 1_000, {}),
    "an exactly tight bound": ([SCALE, ell("c") <= 2], 1_000, {}),
}


def rows():
    for name, (knowledge, count, chains) in GAUSSIANS.items():
        hits = doubts = 0
        for rng in map(np.random.default_rng, range(FRESH, FRESH + RUNS)):
            model = gaussian_model([0, 1, 2], [1, 1.5, 2], [count] * 3, rng, **chains)
            fit = model.solve(knowledge)
            low, high = fit.log_interval("c")
            hits = hits + (low <= math.log(2) <= high + 1e-12)
            doubts = doubts + bool(fit.warnings)
        yield name, f"{hits / RUNS:.1%}", doubts
    for method in "AB":
        for seed, key in enumerate([(0.9, 90), (0.8, 150), (0.6, 1000)]):
            cell = reference.cells()[key]
            found = study(cell.event, method, RUNS, rng=FRESH + seed)
            coverage = found.coverage(cell.log_probability)
            yield f"scheme {method} at {key}", f"{coverage:.1%}", warned(found)


def unsampled():
    """10,000 draws of N(0, 1), reweighted to a normal that is never sampled."""
    for mean, width in [(0, 0.1), (1, 0.5), (1, 1), (0, 2), (0, 3), (0, 10)]:
        outcomes = []
        for rng in map(np.random.default_rng, range(FRESH, FRESH + RUNS)):
            fit = gaussian_model([0, mean], [1, width], [10_000, 0], rng).solve([SCALE])
            low, high = fit.interval("b")
            outcomes.append((low <= width <= high, bool(fit.warnings)))
        covered, doubted = np.transpose(outcomes)
        shares = covered, doubted, ~covered & ~doubted
        yield f"N({mean}, {width})", *(f"{share.mean():.1%}" for share in shares)


def exchanges(steps=4_000):
    runs, truth = replica_exchange(np.random.default_rng(FRESH), steps, RUNS)
    labels = {"times": np.tile(np.arange(steps), 6), "chains": np.zeros(6 * steps)}
    found = [
        [elm.Model(run, [steps] * 6, **{key: labels[key]}).solve() for key in labels]
        for run in runs
    ]
    for key, fits in zip(labels, zip(*found)):
        ends = np.array([fit.log_ratio(5, 0).interval() for fit in fits]).T
        coverage = np.mean((ends[0] <= truth) & (truth <= ends[1]))
        yield (
            f"replica exchange, with `{key}=`",
            f"{coverage:.1%}",
            sum(bool(f.warnings) for f in fits),
        )


def tempering(steps=1_000):
    models, truth = parallel_tempering(np.random.default_rng(FRESH), steps, RUNS)
    fits = (model.solve() for model in models)
    found = [(*fit.log_ratio(0, 7).interval(), bool(fit.warnings)) for fit in fits]
    low, high, doubts = np.transpose(found)
    coverage = np.mean((low <= truth) & (truth <= high))
    yield "parallel tempering of two modes", f"{coverage:.1%}", int(doubts.sum())


def wrong_widths():
    """Two unit normals one apart, 3,000 draws each, of which the second is drawn too wide."""
    for width in (1.0, 1.05, 1.1, 1.3):
        caught = 0
        for rng in map(np.random.default_rng, range(FRESH, FRESH + RUNS)):
            x = gaussian_draws([0, 1], [1, width], [3_000] * 2, rng)[0]
            caught += bool(elm.Model(-((x - np.c_[[0, 1]]) ** 2) / 2, [3_000] * 2).solve().warnings)
        yield width, f"{caught / RUNS:.1%}"


def counts():
    for seed, (name, problem) in enumerate(COUNTS.items()):
        found = study(problem.event, runs=200, rng=FRESH + seed)
        truth = problem.log_probability
        errors = found.rel_error, max(result.rel_error for result in found.results)
        yield name, z_score(found, truth), f"{found.coverage(truth):.1%}", *errors, warned(found)


if __name__ == "__main__":
    warnings.simplefilter("ignore", elm.ElmWarning)
    problems = chain(exchanges(), tempering(), rows())
    table("Coverage", ["problem", "coverage", "runs that warned"], problems)
    table("A wrong sampler", ["its standard deviation", "runs that warned"], wrong_widths())
    table("Reweighting", ["to", "coverage", "warned", "missed unwarned"], unsampled())
    header = ["problem", "z", "coverage", "spread", "largest error", "runs that warned"]
    table("Counts of failures, 200 runs", header, counts())
