"""Relative MSE × score calls, beside OpenTURNS in the same run. Needs the benchmarks extra."""

import numpy as np
import openturns as ot
from scipy import stats

import elmcvx as elm
from benchmarks.measure import FRESH, study, table, warned
from benchmarks.problems import DEPENDENT, HARD, REFERENCE

SEEDS, PEER_SEEDS, BUDGET = 50, 20, 30_000
MOST_PEER_CALLS = 300_000
# OpenTURNS 1.27's best figure for each problem in an earlier, separate measurement.
QUOTED = {"RP22": 4.7, "RP28": 24, "RP63": 530, "RP107": 39, "RP111": 51, "four-branch": 16}


def subset(event):
    return ot.SubsetSampling(event), 10_000


def cross_entropy(event):
    return ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.25), 10_000


def nais(event):
    return ot.NAIS(event, 0.1), 2_000


def peer_run(problem, method, seed):
    """Return one run's estimate and its number of calls."""
    event, calls = problem.event, [0]

    def score(x):
        calls[0] += len(x)
        if calls[0] > MOST_PEER_CALLS:
            raise TimeoutError
        return event.score(np.asarray(x))[:, None]

    ot.RandomGenerator.SetSeed(seed)
    law = ot.JointDistribution([ot.Normal(m.mean(), m.std()) for m in event.marginals])
    function = ot.PythonFunction(event.d, 1, func_sample=score)
    output = ot.CompositeRandomVector(function, ot.RandomVector(law))
    algorithm, size = method(ot.ThresholdEvent(output, ot.Greater(), event.gamma))
    algorithm.setMaximumOuterSampling(size // 1_000)
    algorithm.setBlockSize(1_000)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), calls[0]


def peer_cost(problem, method):
    """Return the peer's figure, or infinity if a run does not finish."""
    if method is nais and problem.event.d > 20:  # Its kernel estimate has no hope there.
        return np.inf
    try:
        found, calls = np.transpose([peer_run(problem, method, k) for k in range(PEER_SEEDS)])
    except (RuntimeError, TypeError, TimeoutError):
        return np.inf
    return float(np.mean((found / problem.probability - 1) ** 2) * calls.mean())


def our_cost(problem, seed):
    found = study(problem.event, runs=SEEDS, rng=FRESH + seed, max_evaluations=BUDGET)
    cost = found.rel_mse(problem.log_probability) * np.mean([r.evaluations for r in found.results])
    return float(cost), f"{found.coverage(problem.log_probability):.0%}", warned(found)


def against_openturns():
    for seed, (name, problem) in enumerate(REFERENCE.items()):
        peers = [peer_cost(problem, method) for method in (subset, cross_entropy, nais)]
        cost, coverage, _ = our_cost(problem, seed)
        yield name, cost, coverage, *peers, cost / min(peers), cost / QUOTED[name]


if __name__ == "__main__":
    ot.Log.Show(ot.Log.NONE)
    header = ["problem", "elmcvx", "coverage", "subset", "cross-entropy", "NAIS"]
    rows = table("Reference", [*header, "ours / best", "ours / quoted best"], against_openturns())
    print("\nGeometric means:", stats.gmean([row[-2:] for row in rows]).round(4))
    rows = ((name, *our_cost(problem, seed)) for seed, (name, problem) in enumerate(HARD.items()))
    table("Our own problems", ["problem", "elmcvx", "coverage", "runs that warned"], rows)
    result = elm.estimate(DEPENDENT.event, rel_error=0.02)
    print(f"\n{result}\ntruth           {DEPENDENT.probability:.4g}")
