"""The scheme for a score that can be called only a few hundred times.

It has three densities. "surrogate" is the inputs' density times the predicted chance of the event,
and its constant costs no calls. "checked" is where fresh true calls are drawn: mostly where the
prediction is in doubt. The target is what those calls find. The estimate is the prediction,
corrected by the checks, so it is consistent however poor the prediction is.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning, SamplingError, Unsuited
from elmcvx.knowledge.terms import log_ell, measured
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.schemes.family import Normalised, Shares
from elmcvx.rare.schemes.plan import Plan, Request
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared
from elmcvx.rare.schemes.scored import Scored
from elmcvx.rare.surrogate.cloud import Cloud, sized_cloud
from elmcvx.rare.surrogate.process import Process
from elmcvx.rare.surrogate.schedule import learnt, missed
from elmcvx.samplers.splitting import Score

SMALL_BUDGET, LOOSE_TARGET, USUAL_BUDGET = 20_000, 0.02, 2_000
"""Below this budget, or from this rel_error, "auto" takes a surrogate. Targets plan on the last."""
CALLS_PER_INPUT = 4
ROUGH = 0.15
"""Beyond this relative error a process has often missed part of the event altogether."""
FIRST_CHECKS = 60
"""Under ``rel_error``, so many checks are made before the error is first read."""
LEAST_FALLBACK = 1_200
"""With fewer calls left than this, mixtures would do no better than a poor surrogate."""
AMPLE, MIXTURES_ERROR = 8_000, 300
"""From so many calls mixtures are reliable. On a hard problem their error is about this / calls."""
FAIR_VARIANCE = 10.0
"""A surrogate is kept if one check's relative variance is below this, however many are left."""
CLOUD_PART = 0.7
"""A cloud whose error is over this part of the target leaves the checks too little of it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Surrogate(Scored, Normalised):
    """Each point carries its place in the cloud in a last column."""

    process: Process
    cloud: Cloud
    picking: Array
    most_inputs = 200
    method = "surrogate"

    @classmethod
    def applies(cls, event: Exceeds, plan: Plan) -> bool:
        is_loose = plan.n is None and (plan.rel_error or 0) >= LOOSE_TARGET
        most = min(cls.most_inputs, _planned(event, plan) // CALLS_PER_INPUT)
        return (
            event.is_costly and (is_loose or plan.budget(event) < SMALL_BUDGET) and event.d <= most
        )

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        scorer, plan, rng = request.scorer, request.plan, request.rng
        planned = _planned(request.event, plan)
        learner = learnt(scorer, planned, plan.rel_error or 0.0, rng)
        left = (request.budget - scorer.calls) * request.has_fallback
        if learner.scores.max() < request.event.level:
            raise (Unsuited if left >= LEAST_FALLBACK else SamplingError)(
                f"The score got no further than {request.event.short_of(learner.scores.max())}, "
                f"after {scorer.calls:,} evaluations. The event may be impossible: check gamma and "
                "the sign, or raise max_evaluations."
            )
        if left >= LEAST_FALLBACK and (hits := missed(learner)):
            if left >= AMPLE:
                raise Unsuited("the scan found a region that the surrogate does not predict")
            learner.follow(hits)
        usual = FIRST_CHECKS if plan.rel_error else planned - scorer.calls
        n = min(plan.n or usual, request.budget - scorer.calls)
        cloud, picking = sized_cloud(learner, n, plan.rel_error)
        if _mixtures_win(cloud, cloud.variance(picking, 1), left, plan.rel_error):
            raise Unsuited("the surrogate predicts badly")
        family = cls(
            request.event,
            scorer.calls,
            scores=Shared(_Remembering(scorer)),
            process=learner.process,
            cloud=cloud,
            picking=picking,
        )
        densities = [
            Density("checked", family.log_checked, family.sample),
            Density("surrogate", family.log_predicted),
            Density("target", partial(family.above, request.event.level)),
        ]
        knowledge = [
            measured(log_ell("surrogate"), cloud.log_probability, cloud.error),
            log_ell("surrogate") - log_ell("checked") == cloud.log_probability,
        ]
        return Scheme(densities, knowledge, n=n, control_variates=True, family=family)

    def log_checked(self, points: Array) -> Array:
        at = points[:, -1].astype(int)
        return np.log(self.picking[at]) - self.cloud.log_masses[at]

    def log_predicted(self, points: Array) -> Array:
        return self.cloud.log_chances[points[:, -1].astype(int)]

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Pick evenly along the order of the predictions, so that no point is picked twice."""
        at = np.searchsorted(np.cumsum(self.picking)[:-1], (np.arange(n) + rng.random()) / n)
        return np.column_stack([self.cloud.points[at], at])

    def block(self, points: Array) -> int:
        return len(points)

    def least(self, scheme: Shares) -> int:
        return 10

    def doubts(
        self, error: float, points: Array | None, observed: Array | None
    ) -> tuple[ElmWarning, ...]:
        doubt = self.cloud.doubt or ("the surrogate predicts the score badly" * (error > ROUGH))
        if not doubt and self.event and points is not None and observed is not None:
            hits = observed[0] >= self.event.level
            if self.cloud.is_refuted(self.picking, points[:, -1].astype(int), hits):
                doubt = "the checks found the surrogate wrong where it was sure"
        message = f"The error bar may be too small: {doubt}. Raise max_evaluations."
        return (ElmWarning(message, "weights"),) if doubt else ()

    def credible(self, found: tuple[ElmWarning, ...]) -> tuple[ElmWarning, ...]:
        # That few checks disagree is the aim, and ``unseen`` allows for it.
        return found if self.is_changed else ()

    def unseen(self, n: int) -> float:
        return self.cloud.unseen(self.picking, n)

    def predicted(self) -> tuple[Array, Array, Score]:
        logs = self.cloud.log_masses + self.cloud.log_chances
        likely = self.cloud.log_chances >= min(-math.log(2), self.cloud.log_chances.max())
        return self.cloud.points[likely], np.exp(logs - logs.max())[likely], self.process.mean


@dataclass(eq=False)
class _Remembering:
    """Scores each point of the cloud at most once, though a later batch may pick it again."""

    scorer: Scorer
    known: dict[float, float] = field(default_factory=dict)

    def __call__(self, points: Array) -> Array:
        places = points[:, -1].tolist()
        new = {place: k for k, place in enumerate(places) if place not in self.known}
        self.known.update(zip(new, self.scorer(points[list(new.values()), :-1]).tolist()))
        return np.array([self.known[place] for place in places])


def _mixtures_win(cloud: Cloud, variance: float, left: int, target: float | None) -> bool:
    """Say if the calls ``left`` are better spent on mixtures than on checks of this variance."""
    if left >= AMPLE and (cloud.doubt or cloud.error > CLOUD_PART * (target or 1)):
        return True
    return left >= LEAST_FALLBACK and variance > max(MIXTURES_ERROR**2 / left, FAIR_VARIANCE)


def _planned(event: Exceeds, plan: Plan) -> int:
    """Return the calls to plan on."""
    is_spent = plan.max_evaluations and not plan.rel_error
    return plan.budget(event) if is_spent else min(plan.budget(event), USUAL_BUDGET)
