"""Error against calls on the costly models, beside FORM and SORM. Needs the benchmarks extra."""

import sys
import time
import warnings
from contextlib import suppress

import numpy as np
from scipy import stats

import elmcvx as elm
from benchmarks.measure import study, table
from benchmarks.simulators import AWKWARD, COSTLY, FIRST_PASSAGE, first_passage

SEEDS = {100: 6, 300: 20, 1_000: 6, 3_000: 6, 10_000: 6, 30_000: 20}
ROUNDING = 3e-4
"""The allowance for a true value that is itself an estimate."""


def attempts(problem, calls, seeds, rng):
    """Yield each run's result, leaving out those that stop because they never reach the event."""
    for seed in np.random.SeedSequence(rng).spawn(seeds):
        with suppress(elm.SamplingError):
            yield elm.estimate(problem.event, max_evaluations=calls, rng=seed, progress=False)


def rms_error(results, problem):
    return 100 * float(
        np.mean([(r.probability / problem.probability - 1) ** 2 for r in results]) ** 0.5
    )


def at(calls, problems, seeds):
    for rng, (name, problem) in enumerate(problems.items()):
        results = list(attempts(problem, calls, seeds, 100 + rng))
        low, high = np.transpose([r.interval() for r in results]) / problem.probability
        missed, warned = (
            (low > 1 + ROUNDING) | (high < 1 - ROUNDING),
            np.array([bool(r.warnings) for r in results]),
        )
        counts = (~missed).sum(), warned.sum(), (missed & ~warned).sum(), seeds - len(results)
        yield name, rms_error(results, problem), *counts, max(r.seconds for r in results)


def approximations(problem):
    """Return the error in per cent and the calls of OpenTURNS's FORM, and then of its SORM."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    event, calls, found = problem.event, [0], []

    def score(u):
        calls[0] += len(u)
        return event.scores(event.inputs.from_normal(np.asarray(u)))[:, None] - event.level

    for kind in (ot.FORM, ot.SORM):
        function, calls[0] = ot.PythonFunction(event.d, 1, func_sample=score), 0
        output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(event.d)))
        solver = ot.Cobyla()
        solver.setMaximumCallsNumber(3_000)
        solver.setStartingPoint([0.1] * event.d)
        try:
            (algorithm := kind(solver, ot.ThresholdEvent(output, ot.Greater(), 0.0))).run()
            result = algorithm.getResult()
            value = (
                result.getEventProbability()
                if kind is ot.FORM
                else result.getEventProbabilityBreitung()
            )
            found.append(f"{100 * (value / problem.probability - 1):+.1f} ({calls[0]})")
        except (RuntimeError, TypeError):
            found.append("–")
    return found


def against_calls(known):
    for rng, (name, problem) in enumerate(COSTLY.items()):
        errors = (
            known[name]
            if calls == 300
            else rms_error(attempts(problem, calls, seeds, rng), problem)
            for calls, seeds in SEEDS.items()
        )
        yield name, *errors, *approximations(problem)


def passage(seeds=12):
    for method in ("auto", "splitting"):
        spent = [0.0]

        def timed(u, spent=spent):
            began, scores = time.perf_counter(), first_passage(u)
            spent[0] += time.perf_counter() - began
            return scores

        event = elm.Exceeds(timed, FIRST_PASSAGE.event.marginals, 5)
        found = study(event, method, seeds, max_evaluations=30_000)
        error = found.rel_mse(FIRST_PASSAGE.log_probability) ** 0.5
        yield method, 100 * error, 100 * found.reported_rel_error, found.seconds * seeds / spent[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore", elm.ElmWarning)
    header = [
        "problem",
        "RMS error, %",
        "covered",
        "warned",
        "missed unwarned",
        "stopped",
        "longest run, s",
    ]
    parts = sys.argv[1:] or ["models", "awkward", "passage"]
    if "models" in parts:
        rows = table("300 calls", header, at(300, COSTLY, SEEDS[300]))
        print(f"\nGeometric mean: {stats.gmean([row[1] for row in rows]):.2f}%")
        table("700 calls", header, at(700, {"damped": COSTLY["damped"]}, 10))
        heads = ["problem", *(f"{calls:,}" for calls in SEEDS), "FORM", "SORM"]
        table("Against calls", heads, against_calls({row[0]: row[1] for row in rows}))
    if "awkward" in parts:
        table("Awkward scores, 300 calls", header, at(300, AWKWARD, 10))
    if "passage" in parts:
        table(
            "First passage", ["method", "RMS error, %", "reported, %", "time / score's"], passage()
        )
