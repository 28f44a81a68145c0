"""From the name of a method to its scheme or its estimator."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from elmcvx.arguments import generator, one_of
from elmcvx.arrays import Seed
from elmcvx.errors import InputError
from elmcvx.rare.baselines import cross_entropy
from elmcvx.rare.baselines.averaged import Averaged
from elmcvx.rare.baselines.conditional import asmussen_kroese
from elmcvx.rare.baselines.crude import crude
from elmcvx.rare.baselines.importance import Proposal, importance, mcis
from elmcvx.rare.baselines.splitting import splitting
from elmcvx.rare.black_box.scheme import black_box_scheme
from elmcvx.rare.events.event import Exceeds, SumExceeds, checked_event, is_independent_sum
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.schemes.plan import Plan
from elmcvx.rare.running.pooled import Pooled
from elmcvx.rare.running.run import Run
from elmcvx.rare.running.tally import Tally
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.rare.sums.scheme import automatic_sum_scheme
from elmcvx.rare.thesis.schemes import scheme_a, scheme_b

SCHEMES = ("auto", "A", "A3", "B")
METHODS = (*SCHEMES, "crude", "ak", "mcis", "cross-entropy", "splitting", "quadrature")
MOST_TERMS, MOST_INPUTS = 100_000, 10_000
"""The most that "auto" takes for an independent sum, and that any pilot takes otherwise."""


def _check_size(event: Exceeds, method: str) -> None:
    most = MOST_TERMS if is_independent_sum(event) and method == "auto" else MOST_INPUTS
    if event.d > most and method not in ("crude", "ak", "quadrature") and event._exact is None:
        raise InputError(
            f"The event has {event.d:,} inputs, and the limit for method={method!r} is {most:,}. "
            "Merge inputs, or use method='crude', or 'ak' for a sum, which have no limit."
        )


def method_name(event: Exceeds, method: Any) -> str:
    """Check the method, and return what to call it."""
    if isinstance(method, Proposal):
        return "importance sampling"
    if not isinstance(method, Scheme):
        _check_size(event, one_of(method, METHODS, "method"))
        return method
    own = method._origin.event
    if own is not None and own is not event:
        same = (own.gamma, own.score, own._inputs.marginals) == (
            event.gamma,
            event.score,
            event._inputs.marginals,
        )
        if not (same and np.array_equal(own.correlation, np.asarray(event.correlation))):
            raise InputError(f"This scheme was built for another event, {own}. Build one for this.")
    return method._origin.method


def _scheme(scorer: Scorer, method: str, plan: Plan, rng: np.random.Generator) -> Scheme:
    event: Any = scorer.event
    budget = plan.budget(event)
    if method == "B":
        return scheme_b(event, rng)
    if method != "auto":
        return scheme_a(event, budget, rng, method)
    if is_independent_sum(event):
        return automatic_sum_scheme(event, budget, plan.rel_error, rng)
    return black_box_scheme(scorer, plan.scale(event), budget, plan.n, rng)


def _baseline(scorer: Scorer, method: Any, plan: Plan, rng: np.random.Generator) -> Averaged:
    event: Any = scorer.event
    budget, scale = plan.budget(event), plan.scale(event)
    match method:
        case "crude":
            return crude(scorer)
        case "ak":
            return asmussen_kroese(event)
        case "mcis":
            return mcis(event, plan.n, budget, rng)
        case "splitting":
            return splitting(scorer, scale, budget, rng)
        case "cross-entropy" if is_independent_sum(event):
            return cross_entropy.for_sum(event, budget, rng)
        case "cross-entropy":
            return cross_entropy.multilevel(scorer, scale, budget, rng)
    return importance(scorer, method)


def start(
    scorer: Scorer, method: Any, plan: Plan, rng: np.random.Generator, executor: Executor | None
) -> Run:
    """Run the method's pilot. The executor takes a sum's batches, or else calls to the score."""
    event = scorer.event
    if isinstance(method, Scheme):
        return Pooled(method, event.d, 0, executor)
    is_sum = isinstance(event, SumExceeds)
    if method in SCHEMES:
        scheme = _scheme(scorer, method, plan, rng)
        return Pooled(scheme, event.d, scheme._origin.pilot, executor if is_sum else None)
    estimator = _baseline(scorer, method, plan, rng)
    blocks = max((1 << 16) // estimator.block, 1) if is_sum else 1
    return Tally(estimator, blocks, executor if is_sum else None)


def build_scheme(event: Exceeds, method: str = "auto", *, rng: Seed = 0) -> Scheme:
    """Run the pilot of an ELM method and return its scheme, to inspect, change or reuse."""
    if checked_event(event)._exact is not None:
        raise InputError(f"{event} is known exactly and needs no scheme. Use estimate(event).")
    _check_size(event, one_of(method, SCHEMES, "scheme"))
    scorer = Scorer(event)
    scheme = _scheme(scorer, method, Plan(None, None, None), generator(rng))
    scorer.release()
    return scheme
