"""The table of methods: for each name, the families or the baseline that it stands for."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from elmcvx.arguments import generator, one_of
from elmcvx.arrays import Seed
from elmcvx.errors import InputError, SamplingError, Unsuited
from elmcvx.heuristics import log
from elmcvx.rare.baselines.averaged import Averaged
from elmcvx.rare.baselines.conditional import asmussen_kroese
from elmcvx.rare.baselines.cross_entropy import cross_entropy
from elmcvx.rare.baselines.crude import crude
from elmcvx.rare.baselines.importance import Proposal, importance, mcis
from elmcvx.rare.baselines.splitting import splitting
from elmcvx.rare.black_box.scheme import BlackBox
from elmcvx.rare.compound.scheme import Compound
from elmcvx.rare.events.event import Exceeds, checked_event
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.running.pooled import Pooled
from elmcvx.rare.running.run import Run
from elmcvx.rare.running.tally import Tally
from elmcvx.rare.schemes.family import Family
from elmcvx.rare.schemes.plan import Plan, Request
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.rare.sums.scheme import IndependentSum
from elmcvx.rare.surrogate.scheme import Surrogate
from elmcvx.rare.systems.fault_tree import FaultTree
from elmcvx.rare.systems.scheme import LinearParts
from elmcvx.rare.thesis.schemes import SchemeA, SchemeA3, SchemeB

FAMILIES: dict[str, tuple[type[Family], ...]] = {
    "auto": (IndependentSum, Compound, FaultTree, LinearParts, Surrogate, BlackBox),
    "mixtures": (BlackBox,),
    "surrogate": (Surrogate,),
    "A": (SchemeA,),
    "A3": (SchemeA3,),
    "B": (SchemeB,),
}
"""The first family that applies is used. If none does, the last one's pilot says why."""
BASELINES: dict[str, Callable[[Request], Averaged]] = {
    "crude": crude,
    "ak": asmussen_kroese,
    "mcis": mcis,
    "cross-entropy": cross_entropy,
    "splitting": splitting,
}
WITHOUT_PILOT = ("crude", "ak")
SKIPPING = ("auto", "surrogate", "mixtures", "crude")
METHODS = (*FAMILIES, *BASELINES, "quadrature")


def method_name(event: Exceeds, method: Any) -> str:
    """Check the method, and return what to call it."""
    if event.methods and not isinstance(method, Scheme) and method not in event.methods:
        what = "A Proposal" if isinstance(method, Proposal) else one_of(method, METHODS, "method")
        raise InputError(
            f"{what} does not apply to a {type(event).__name__}. Use method='auto', or 'crude'."
        )
    is_ours = isinstance(method, Scheme) and method.family.event is not None
    if event.on_failure == "skip" and not (is_ours or method in SKIPPING):
        raise InputError(
            f"on_failure='skip' works with the methods {SKIPPING}, since the others cannot leave a "
            "draw out. Use one of those."
        )
    if isinstance(method, Proposal):
        return "importance sampling"
    if not isinstance(method, Scheme):
        return one_of(method, METHODS, "method")
    own = method.family.event
    if own is not None and not own.is_same(event):
        raise InputError(f"This scheme was built for another event, {own}. Build one for this.")
    return method.family.method


def _check_size(event: Exceeds, method: str, most: int) -> None:
    if event.d > most and method not in WITHOUT_PILOT:
        raise InputError(
            f"The event has {event.d:,} inputs, and the limit for method={method!r} is {most:,}. "
            "Merge inputs, or use method='crude', or 'ak' for a sum, which have no limit."
        )


def _scheme(method: str, request: Request) -> Scheme:
    *others, last = FAMILIES[method]
    for family in (*others, last):
        if family is not last and not family.applies(request):
            log.info("%s does not apply: it needs %s.", family.__name__, family.needs)
            continue
        _check_size(request.event, method, family.most_inputs)
        try:
            scheme = family.pilot(replace(request, has_fallback=family is not last))
        except Unsuited as error:
            log.info("%s gave up after %d calls: %s.", family.__name__, request.scorer.calls, error)
            reason = error
        else:
            chosen = scheme.family.label or scheme.family.method
            log.info("Chose the %r scheme after %d calls.", chosen, request.scorer.calls)
            return scheme
    raise SamplingError(f"method={method!r} cannot go on: {reason}. Use method='auto'.")


def start(method: Any, request: Request, executor: Executor | None) -> Run:
    """Run the method's pilot. The executor takes calls to a costly score, or else whole batches."""
    event = request.event
    if isinstance(method, Scheme):
        return Pooled(method, event.d, 0, executor)
    executor = None if event.is_costly else executor
    if method in FAMILIES:
        scheme = _scheme(method, request)
        return Pooled(scheme, event.d, max(scheme.family.spent, request.scorer.calls), executor)
    if isinstance(method, Proposal):
        estimator = importance(request.scorer, method)
    else:
        _check_size(event, method, Family.most_inputs)
        estimator = BASELINES[method](request)
    return Tally(
        estimator, 1 if event.is_costly else max((1 << 16) // estimator.block, 1), executor
    )


def build_scheme(event: Exceeds, method: str = "auto", *, rng: Seed = 0) -> Scheme:
    """Run the pilot of an ELM method and return its scheme, to inspect, change or reuse.

    Parameters
    ----------
    event : event
        What to estimate.
    method : str
        Any method of ``estimate`` that is not a baseline.
    rng : seed or Generator
        The source of randomness.

    Returns
    -------
    Scheme
        Its densities and knowledge, which ``estimate`` takes as a ``method``.
    """
    if checked_event(event).exact is not None:
        raise InputError(f"{event} is known exactly and needs no scheme. Use estimate(event).")
    method_name(event, one_of(method, FAMILIES, "scheme"))
    request = Request(Scorer(event), Plan(None, None, None), generator(rng))
    scheme = _scheme(method, request)
    request.scorer.release()
    return scheme
