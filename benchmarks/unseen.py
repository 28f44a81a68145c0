"""The problems of otbenchmark that guided no part of the package, at 300 calls each.

otbenchmark pins NumPy below 2, so install it by ``pip install --no-deps otbenchmark``, after the
benchmarks extra. Some of the probabilities in its classes are wrong, so ``TRUTHS`` has those of its
own Monte Carlo table (reliability_compute_reference_proba.csv, by M. Baudin and others), each with
its relative standard error.
"""

import warnings

import numpy as np
import openturns as ot
from scipy import stats

import elmcvx as elm
from benchmarks.measure import FRESH, table

SEEDS = range(FRESH, FRESH + 5)
TRUTHS = {
    "RP8": (7.90818e-4, 0.0023),
    "RP14": (7.70890e-4, 0.0013),
    "RP24": (2.86085e-3, 0.0005),
    "RP25": (4.17588e-5, 0.0039),
    "RP31": (3.22756e-3, 0.0004),
    "RP33": (2.57482e-3, 0.0005),
    "RP35": (3.47896e-3, 0.0004),
    "RP38": (8.05935e-3, 0.0004),
    "RP53": (3.13197e-2, 0.0001),
    "RP54": (9.92748e-4, 0.0024),
    "RP55": (0.560027, 0.00002),
    "RP57": (2.82277e-2, 0.0002),
    "RP60": (4.48358e-2, 0.0003),
    "RP75": (9.81842e-3, 0.0003),
    "RP77": (2.71190e-7, 0.052),
    "RP89": (5.46985e-3, 0.0004),
    "RP91": (6.99822e-4, 0.0013),
    "RP110": (3.18361e-5, 0.0048),
    "R-S": (7.86435e-2, 0.0001),
    "Axial stressed beam": (2.91990e-2, 0.0002),
}

FORMULAS = {
    "RP77": "x3 <= 5 ? x1 - x2 - x3 : x3 - x2",
    "RP110": "min(x0 <= 3.5 ? 0.85 - 0.1 * x0 : 4 - x0, x1 <= 2 ? 2.3 - x1 : 0.5 - 0.1 * x1)",
}
"""Two limit states, restated because today's OpenTURNS cannot parse their own spelling."""


def event_of(theirs, formula):
    """Return the same event, as a function of the standard normals behind its inputs."""
    law = theirs.getAntecedent().getDistribution()
    inputs, limit_state = law.getInverseIsoProbabilisticTransformation(), theirs.getFunction()
    if formula:
        limit_state = ot.SymbolicFunction(limit_state.getInputDescription(), [formula])

    def score(u):
        return np.ravel(limit_state(inputs(ot.Sample(u))))

    return elm.Below(score, [stats.norm()] * law.getDimension(), theirs.getThreshold())


def rows():
    ot.ComposedDistribution = ot.JointDistribution  # The name that otbenchmark still uses.
    from otbenchmark import ReliabilityBenchmarkProblemList

    problems = {problem.getName(): problem for problem in ReliabilityBenchmarkProblemList()}
    for name, (truth, doubt) in TRUTHS.items():
        event = event_of(problems[name].getEvent(), FORMULAS.get(name))
        results = [elm.estimate(event, max_evaluations=300, rng=s, progress=False) for s in SEEDS]
        misses = np.array([result.log_probability - np.log(truth) for result in results])
        errors_off = np.abs(misses) / np.hypot([result.rel_error for result in results], doubt)
        low, high = np.transpose([result.log_interval() for result in results]) - np.log(truth)
        warned = np.array([bool(result.warnings) for result in results])
        rms = 100 * float(np.sqrt(np.mean(np.expm1(misses) ** 2)))
        yield (
            name,
            event.d,
            rms,
            sum((low <= 1.96 * doubt) & (high >= -1.96 * doubt)),
            sum(warned),
            sum((errors_off > 4) & ~warned),
        )


if __name__ == "__main__":
    ot.Log.Show(ot.Log.NONE)
    warnings.simplefilter("ignore", elm.ElmWarning)
    header = ["problem", "inputs", "RMS error, %", "covered", "warned", "far off unwarned"]
    found = table(f"otbenchmark, {len(SEEDS)} seeds", header, rows())
    print(f"\nGeometric mean of the RMS errors: {stats.gmean([row[2] for row in found]):.2g}%")
