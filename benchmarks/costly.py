"""Error against calls on the costly models, and from earlier calls.

The arguments pick tables: models, starts and passage by default; also awkward, and calls, which
sets FORM and SORM beside ours and needs the benchmarks extra.
"""

import sys
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import stats

import elmcvx as elm
from benchmarks.measure import FRESH, study, table
from benchmarks.simulators import AWKWARD, COSTLY, FIRST_PASSAGE, passage_by_parts

SEEDS = {100: 6, 300: 10, 1_000: 6, 3_000: 6, 10_000: 6, 30_000: 20}
NEIGHBOURS = {"four-branch, 6": 0.3, "oscillator": 0.1, "damped": 1.0, "truss": 0.135}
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
        results = list(attempts(problem, calls, seeds, FRESH + rng))
        low, high = np.transpose([r.interval() for r in results]) / problem.probability
        missed = (low > 1 + ROUNDING) | (high < 1 - ROUNDING)
        warned = np.array([bool(r.warnings) for r in results])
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
        function = ot.PythonFunction(event.d, 1, func_sample=score)
        calls[0] = 0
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


def against_calls():
    for rng, (name, problem) in enumerate(COSTLY.items()):
        errors = (
            rms_error(attempts(problem, calls, seeds, rng), problem)
            for calls, seeds in SEEDS.items()
        )
        yield name, *errors, *approximations(problem)


def passage(seeds=4):
    """First passage from 5,000 calls, folded into one score and as its 3,000 parts."""
    for name, event in (("one score", FIRST_PASSAGE.event), ("parts", passage_by_parts())):
        found = study(event, "auto", seeds, max_evaluations=5_000, rng=FRESH)
        error = found.rel_mse(FIRST_PASSAGE.log_probability) ** 0.5
        yield name, 100 * error, 100 * found.reported_rel_error, found.seconds


def starts(seeds=2):
    """100 new calls, after 300 at a neighbouring γ, or with the weightiest input 15% narrower."""
    for name, gamma in NEIGHBOURS.items():
        event, errors = COSTLY[name].event, []
        shares = elm.estimate(event, max_evaluations=100, progress=False).importance
        laws, k = list(event.marginals), int(np.argmax([*shares.values()]))
        laws[k] = narrower(laws[k])
        laws = dict(zip(event.columns.names, laws)) if event.columns.names else laws
        for other in (event.at(gamma), type(event)(event.score, laws, event.gamma)):
            run = partial(elm.estimate, progress=False)
            results = [
                run(
                    event,
                    max_evaluations=100,
                    rng=s,
                    start=run(other, max_evaluations=300, rng=s + 99),
                )
                for s in range(FRESH, FRESH + seeds)
            ]
            errors.append(rms_error(results, COSTLY[name]))
        yield name, *errors


def narrower(law):
    if law.dist.name == "lognorm":
        return stats.lognorm(law.args[0] / 1.15, **law.kwds)
    loc, scale = law.args or (0.0, 1.0)
    return law.dist(loc, scale / 1.15)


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
    parts = sys.argv[1:] or ["models", "starts", "passage"]
    if "models" in parts:
        rows = table("300 calls", header, at(300, COSTLY, SEEDS[300]))
        print(f"\nGeometric mean: {stats.gmean([row[1] for row in rows]):.2f}%")
    if "starts" in parts:
        table("RMS error, %", ["problem", "after another γ", "after another law"], starts())
    if "calls" in parts:
        heads = ["problem", *(f"{calls:,}" for calls in SEEDS), "FORM", "SORM"]
        table("Against calls", heads, against_calls())
    if "awkward" in parts:
        table("Awkward scores, 300 calls", header, at(300, AWKWARD, 10))
    if "passage" in parts:
        table("First passage", ["given as", "RMS error, %", "reported, %", "seconds"], passage())
