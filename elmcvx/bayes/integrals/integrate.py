"""A normalising constant from a prior and a likelihood alone, in attempts of growing size."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from elmcvx.arguments import fraction, generator
from elmcvx.arrays import Seed
from elmcvx.bayes.integrals.attempt import attempt
from elmcvx.bayes.integrals.integral import Integral
from elmcvx.bayes.settings import USUAL
from elmcvx.errors import CallsStopped, ElmWarning, SamplingError, emit
from elmcvx.heuristics import log
from elmcvx.progress import progress_bar
from elmcvx.samplers.sequences.bayesian import Move, Problem, posed
from elmcvx.samplers.sequences.priors import Prior
from elmcvx.samplers.sequences.sequential import LEAST_CALLS, checked_budget

USUAL_CALLS, GROWTH, CAP_ON_CALLS = 200_000, 4, 4_200_000
"""With no budget, each attempt has four times the calls of the last, until they reach the cap."""


def integrate(
    log_likelihood: Callable[..., Any],
    prior: Any,
    *,
    move: Move | None = None,
    rel_error: float | None = None,
    max_evaluations: int | None = None,
    vectorized: bool = True,
    rng: Seed = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    store: str | PathLike[str] | None = None,
    on_failure: str = "raise",
) -> Integral:
    """Estimate the log of a likelihood's mean under a prior, with an error bar from this one run.

    Parameters
    ----------
    log_likelihood : callable
        Maps n points to n numbers, which may be -inf. Named entries of the prior come as keywords.
    prior : distribution, list or dict of distributions, or callable
        SciPy's laws as an event takes them; its multivariate normal, Student and Dirichlet laws; or
        what ``transformed`` returns. Or a function ``(n, rng)`` that gives n points of any shape,
        in which case ``move`` is needed.
    move : callable, optional
        ``move(points, beta, rng)`` returns the points after one Markov step that leaves prior ×
        likelihood^beta unchanged. Each step of each point counts as one evaluation.
    rel_error : float, optional
        Start small, and go on until the standard error of the log evidence is this small.
    max_evaluations : int, optional
        The most points at which to call ``log_likelihood``. Given alone, it is spent. By default a
        run makes 200,000 calls, and up to 4,200,000 while it fails a check or misses its target.
    vectorized : bool
        If False, ``log_likelihood`` takes one point at a time.
    rng : seed or Generator
    executor : concurrent.futures.Executor, optional
        Spreads the work without changing the numbers.
    progress : bool, optional
        By default a bar shows on long runs in a terminal or a notebook.
    store : path, optional
        An SQLite file that keeps each call, so that the same command can resume.
    on_failure : {"raise", "zero"}
        What it means if ``log_likelihood`` raises an exception or returns NaN.

    Returns
    -------
    evidence
        As ``elmcvx.evidence`` gives, with ``points``, ``draws(n)`` and ``to_arviz()`` too. Its
        model's weights are relative to the prior, whose constant is 1.
    """
    target = None if rel_error is None else fraction(rel_error, "rel_error")
    most = None if max_evaluations is None else checked_budget(max_evaluations)
    random = generator(rng)
    with (
        posed(log_likelihood, prior, move, vectorized, executor, store, on_failure) as problem,
        progress_bar(progress, " calls") as bar,
    ):
        problem.evaluator.tick, found = bar.update, None
        try:
            for found in _attempts(problem, target, most, random):
                bar.set_postfix_str(f"{found.log_evidence:.4g} ± {found.std_error:.1g}")
        except KeyboardInterrupt:
            if found is None:
                raise
            message = (
                f"The run was interrupted, and this uses its first {found.evaluations:,} calls."
            )
            found = _warned(found, ElmWarning(message, "interrupted"))
    assert found is not None
    if target and found.std_error > target and not found.warnings:
        message = f"The error is {found.std_error:.2g}, short of the target {target:g}."
        found = _warned(found, ElmWarning(f"{message} Raise max_evaluations.", "precision"))
    emit(found.warnings)
    return replace(found, evaluations=problem.calls)


def _attempts(
    problem: Problem, target: float | None, most: int | None, rng: np.random.Generator
) -> Iterator[Integral]:
    """Yield the answer of each attempt, until one passes its checks and meets the target.

    Each starts afresh. A larger pilot finds what a smaller one missed, and the attempts before the
    last add only a third to its calls.
    """
    size, limit, has_answer = most or USUAL_CALLS, most or CAP_ON_CALLS, False
    if target:
        d = problem.prior.d if isinstance(problem.given, Prior) else 3
        size = min(LEAST_CALLS * (d + 1), USUAL_CALLS)
    while True:
        left = limit - problem.calls
        is_last = left < 3 * size  # No later attempt would have twice the calls.
        try:
            yield (found := attempt(problem, left if is_last else size, USUAL, rng))
        except SamplingError as error:
            if isinstance(error, CallsStopped) or (is_last and not has_answer):
                raise
            log.info("An attempt of %d calls gave up: %s", size, error)
        else:
            has_answer = True
            if not found.is_doubted and found.std_error <= (target or np.inf):
                return
        if is_last:
            return
        size *= GROWTH


def _warned(found: Integral, warning: ElmWarning) -> Integral:
    return replace(found, fit=replace(found.fit, warnings=(*found.warnings, warning)))
