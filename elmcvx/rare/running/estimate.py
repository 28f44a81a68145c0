"""The main job: one estimate of one event's probability."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any

from elmcvx.arguments import generator
from elmcvx.arrays import Array, Seed
from elmcvx.display.numbers import from_log
from elmcvx.errors import InputError, emit
from elmcvx.inference.estimates import Estimate
from elmcvx.rare.baselines.importance import Proposal
from elmcvx.rare.baselines.quadrature import quadrature
from elmcvx.rare.events.earlier import Earlier
from elmcvx.rare.events.event import Exceeds, checked_event
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.running import methods
from elmcvx.rare.running.methods import method_name
from elmcvx.rare.running.progress import counting
from elmcvx.rare.running.result import Result, calls_of
from elmcvx.rare.running.run import Reading, drive
from elmcvx.rare.schemes.plan import Plan, Request
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.samplers.laws.closed import Law
from elmcvx.tasks import checked_executor
from elmcvx.tolerances import CONIC


def estimate(
    event: Exceeds,
    method: str | Scheme | Proposal = "auto",
    n: int | None = None,
    rel_error: float | None = None,
    max_evaluations: int | None = None,
    rng: Seed = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    *,
    store: str | PathLike[str] | None = None,
    start: Any = None,
) -> Result:
    """Estimate the probability of an event, with an error bar from this one run.

    Parameters
    ----------
    event : Exceeds, Below, SumExceeds or CompoundExceeds
    method : str, Scheme or Proposal
        ELM: "auto", "surrogate", "mixtures", "A", "A3" or "B". Baselines: "crude", "ak", "mcis",
        "cross-entropy", "splitting" or "quadrature".
    n : int, optional
        The size of the pooled sample, pilots aside; with ``rel_error``, its size at first.
    rel_error : float, optional
        Keep drawing until the relative standard error is this small.
    max_evaluations : int, optional
        The most evaluations to make, pilots included. Given alone, it is spent.
    rng : seed or Generator
    executor : concurrent.futures.Executor, optional
        Spreads the work without changing the numbers.
    progress : bool, optional
        By default a bar shows on long runs in a terminal or a notebook.
    store : path, optional
        An SQLite file that keeps each call to the score, so that the same command can resume.
    start : a result, a store's path or (points, scores), optional
        Calls to the same score that are already paid for. They teach the pilot, and are never
        pooled or counted. gamma and the inputs' laws may have changed.

    Returns
    -------
    Result
        Has ``probability``, ``rel_error``, ``interval()``, ``warnings`` and the fit behind them.
    """
    name = method_name(checked_event(event), method)
    plan = Plan.of(n, rel_error, max_evaluations)
    with scoring(event, method, checked_executor(executor), store) as scorer:
        is_unused = start is not None and not scorer.start_from(_earlier(start, event, method))
        result = run_once(scorer, method, name, plan, rng, progress)
    if is_unused:
        message = "Every call in start= was made at other constants, so all were passed over."
        result = replace(result, _reading=result._reading.warned(message, "omitted"))
    emit(result.warnings)
    return result


def _earlier(start: Any, event: Exceeds, method: Any) -> Earlier:
    if not event.is_costly or method not in ("auto", "surrogate", "mixtures"):
        raise InputError(
            "start= teaches the pilot of method='auto', 'surrogate' or 'mixtures' on an Exceeds or "
            "a Below. Nothing else can use it, so leave it out."
        )
    return Earlier.of(calls_of(start) if isinstance(start, Result) else start, event)


@contextmanager
def scoring(
    event: Exceeds, method: Any, executor: Executor | None = None, store: Any = None
) -> Iterator[Scorer]:
    """Open the score of one job, and let go of its executor and its store afterwards."""
    if store is not None and (not event.is_costly or isinstance(method, Scheme)):
        raise InputError(
            "store= keeps the calls that a named method makes to the score of an Exceeds or a "
            "Below. A sum has none worth keeping, and a Scheme makes its own. Leave it out."
        )
    scorer = Scorer(event, executor, store)
    try:
        yield scorer
    finally:
        scorer.release()


def run_once(
    scorer: Scorer,
    method: Any,
    name: str,
    plan: Plan,
    seed: Seed,
    progress: bool | None = False,
) -> Result:
    """Do what ``estimate`` does, on checked arguments, without issuing the warnings."""
    began = time.perf_counter()
    rng = generator(seed)
    evaluations = 0
    scored = None
    event = scorer.event
    if (exact := event.exact) is not None:
        reading = _known(event, exact)
    elif method == "quadrature":
        reading = Reading(quadrature(event))
    else:
        # A black box is counted call by call. Anything else is counted a batch at a time.
        by_call = event.is_costly and not isinstance(method, Scheme)
        with counting(scorer, by_call, progress) as (tick, expect):
            for attempt in plan.attempts(event) if by_call else [plan]:
                run = methods.start(
                    method, Request(scorer, attempt, rng), scorer.evaluator.executor
                )
                tick(run.pilot)
                reading = drive(run, attempt, plan.budget(event), rng, tick, expect)
                if reading.is_final:
                    break
        evaluations, scored = (
            (scorer.calls, scorer.scored) if by_call else (run.pilot + run.size, None)
        )
    event = scorer.event  # It now knows its parts.
    reading = _with_marginals_error(event, reading, scored)
    if reading.estimate.interval(0.9999)[0] > CONIC:
        reading = reading.warned(
            f"The estimate is {from_log(reading.estimate.value)}, which is no probability, and is "
            "reported as 1. Check the weights and their constants; result.fit has the uncut value.",
            "contradiction",
        )
    return Result(
        repr(event),
        name,
        evaluations,
        time.perf_counter() - began,
        scored,
        reading,
        event,
        scorer.evaluator.failures,
        scorer.earlier,
    )


def _known(event: Exceeds, log_probability: float) -> Reading:
    reading = Reading(Estimate(log_probability, 0.0))
    if log_probability > -math.inf:
        return reading
    highest = event.gamma_of(getattr(event, "highest", math.inf))
    for law in (law for law, _ in event.inputs.groups if law.law.is_end_inferred):
        return reading.warned(
            f"No mass of {law.label} was found beyond {law.high:g}, though its support goes on. If "
            "it has none there the answer is 0; declare that end, or list its values."
        )
    message = (
        f"The event is impossible: the sum stays below {highest:g}, and gamma is {event.gamma:g}."
    )
    return reading.warned(message, "impossible")


def _with_marginals_error(
    event: Exceeds, reading: Reading, scored: tuple[Array, Array] | None
) -> Reading:
    """Keep the error bar above that of the tails, and warn if they were rounded or extrapolated."""
    estimate = reading.estimate
    depth = -reading.estimate.value
    accuracy = event.inputs.accuracy
    if math.isinf(depth) or (depth == 0 and estimate.std_error == 0):
        return reading
    error = max(estimate.std_error, accuracy * (abs(depth) + event.d))
    if estimate.std_error or accuracy > Law.accuracy:
        reading = replace(reading, estimate=replace(estimate, std_error=error))
    doubt = event.doubt(depth, scored)
    return reading.warned(doubt) if doubt else reading
