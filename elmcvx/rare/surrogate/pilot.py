"""The surrogate's pilot: its steps in order, and when it gives way to another scheme."""

import math
from dataclasses import dataclass
from functools import partial

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning, SamplingError, Unsuited
from elmcvx.heuristics import log
from elmcvx.rare.exploring.flaws import FOLDED
from elmcvx.rare.schemes.family import too_small
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.rare.surrogate import folds
from elmcvx.rare.surrogate.cloud import Cloud, sized_cloud
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.rare.surrogate.schedule import Schedule
from elmcvx.rare.surrogate.settings import Settings

CLOUD_PART = 0.7
"""A cloud whose error is over this part of the target leaves the checks too little of it."""


@dataclass(frozen=True, eq=False)
class Learnt:
    """A prediction that is ready for n checks, with each cloud point's chance of being picked."""

    learner: Learner
    cloud: Cloud
    picking: Array
    n: int
    warnings: tuple[ElmWarning, ...]
    log_missed: float


def planned_calls(request: Request, settings: Settings) -> int:
    is_spent = request.plan.max_evaluations and not request.plan.rel_error
    return request.budget if is_spent else min(request.budget, settings.usual_budget)


def learnt(request: Request, settings: Settings) -> Learnt | Scheme:
    """Take these steps. A scheme comes back if planes take the process's place.

    1. Learn the boundary, until it settles or a search for regions is due.
    2. Make that search. Its planes may take over at once.
    3. If they do not, learn on.
    4. Draw a cloud from the prediction.
    5. Give way to the planes or to the mixtures, if they would do better than checks of it.
    """
    scorer, plan, planned = request.scorer, request.plan, planned_calls(request, settings)
    schedule = Schedule.of(request, planned, settings)
    learner, regions = schedule.learner, schedule.regions
    is_search_due = partial(folds.is_search_due, request, learner, settings)
    schedule.learn(is_search_due)

    if has_searched := is_search_due():
        folds.search_regions(request, schedule, settings)
        reason = folds.against_learning(request, schedule) if settings.early_planes else None
        if planes := folds.unfolded(request, regions, reason, settings):
            return planes
        schedule.teach(regions.hits[:0])
        schedule.learn()

    left_for_mixtures = request.budget - scorer.calls if request.has_fallback else 0
    if not len(learner.hits):
        raise (Unsuited if left_for_mixtures >= settings.least_for_mixtures else SamplingError)(
            f"The score got no further than {request.event.short_of(learner.scores.max())}, "
            f"after {scorer.calls:,} evaluations. The event may be impossible: check gamma and "
            "the sign, or raise max_evaluations."
        )

    usual = settings.first_checks if plan.rel_error else planned - scorer.calls
    n = min(plan.n or usual, request.budget - scorer.calls)
    cloud, picking = sized_cloud(learner, n, plan.rel_error)
    variance = cloud.variance(picking, 1)

    if has_searched and len(regions.planes):
        reason = folds.against_process(learner, cloud, variance, regions)
        if planes := folds.unfolded(request, regions, reason, settings):
            return planes
        n = min(n, request.budget - scorer.calls)
    if _mixtures_win(cloud, variance, left_for_mixtures, plan.rel_error, settings):
        raise Unsuited("the surrogate predicts badly")

    warnings: tuple[ElmWarning, ...] = ()
    if sign := folds.sign_of_a_missed_region(learner, regions, math.sqrt(variance / n)):
        log.info("The surrogate may have missed a region: %s.", sign)
        remedy = "Raise max_evaluations." if request.event.system else FOLDED
        warnings = too_small("the surrogate may have missed a region", remedy)
    missed = folds.log_missed_by_process(learner, cloud, regions)
    return Learnt(learner, cloud, picking=picking, n=n, warnings=warnings, log_missed=missed)


def _mixtures_win(
    cloud: Cloud, variance: float, left: int, target: float | None, settings: Settings
) -> bool:
    """Say if the calls ``left`` are better spent on mixtures than on checks of this variance."""
    is_poor_cloud = cloud.flaw or cloud.error > CLOUD_PART * (target or 1)
    if left >= settings.ample_for_mixtures and is_poor_cloud:
        return True
    if left < settings.least_for_mixtures:
        return False
    # The checks would have the squared error variance / left.
    return variance > max(settings.mixtures_error**2 / left, settings.fair_variance)
