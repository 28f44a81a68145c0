"""The scheme for a score that can be called only a few hundred times.

"surrogate" is the inputs' density times the predicted chance of the event, and its constant costs
no calls. "checked" is where fresh true calls are drawn: mostly where the prediction is in doubt,
and for a system there is one such density for each way of failing. The target is what those calls
find. The estimate is the prediction, corrected by the checks, so it is consistent however poor the
prediction is.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ElmWarning, SamplingError, Unsuited
from elmcvx.inference.estimates import Estimate
from elmcvx.knowledge.terms import log_ell, measured
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.exploring.doubts import FOLDED
from elmcvx.rare.schemes.family import Normalised
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.prediction import Control, Prediction, by_differences
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared
from elmcvx.rare.schemes.scored import Scored, ways_of
from elmcvx.rare.surrogate import folds
from elmcvx.rare.surrogate.cloud import Cloud, sized_cloud
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.rare.surrogate.schedule import Schedule
from elmcvx.samplers.resampling import systematic

SMALL_BUDGET, LOOSE_TARGET, USUAL_BUDGET = 20_000, 0.02, 2_000
"""Below this budget, or from this rel_error, "auto" takes a surrogate. Targets plan on the last."""

MOST_PARTS = 200
"""Every part is predicted at every point of the cloud, which bounds how many there can be."""

ROUGH = 0.15
"""Beyond this relative error a process has often missed part of the event altogether."""

FIRST_CHECKS = 60
"""Under ``rel_error``, the checks that are made before the error is first read."""

LEAST_FALLBACK = 1_200
"""With fewer calls left than this, mixtures would do no better than a poor surrogate."""

MIXTURES_ERROR = 300
"""On a hard problem, the relative error of mixtures is about this / calls."""

FAIR_VARIANCE = 10.0
"""A surrogate is kept if one check's relative variance is below this, however many are left."""

CLOUD_PART = 0.7
"""A cloud whose error is over this part of the target leaves the checks too little of it."""

WRONG = "the checks found the surrogate wrong where it was sure"


@dataclass(frozen=True, eq=False, kw_only=True)
class Surrogate(Scored, Normalised):
    """Each point carries its place in the cloud in a last column."""

    learner: Learner
    cloud: Cloud
    picking: Array
    most_inputs = 200
    method = label = "surrogate"
    least = 10
    moot = (ElmWarning,)  # That few checks disagree is the aim, and ``judged`` allows for it.
    needs = "a score with few inputs, and a small budget or a loose target"

    @classmethod
    def applies(cls, request: Request) -> bool:
        event, plan = request.event, request.plan
        is_loose = plan.n is None and (plan.rel_error or 0) >= LOOSE_TARGET
        most = min(cls.most_inputs, request.inputs_learnt_by(_planned(request)))
        is_small = is_loose or plan.budget(event) < SMALL_BUDGET
        return event.is_costly and is_small and event.d <= most

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        scorer = request.scorer
        plan = request.plan
        planned = _planned(request)
        if len(scorer.event.parts or ()) > MOST_PARTS:
            raise Unsuited(f"it takes at most {MOST_PARTS} parts")
        schedule = Schedule.of(request, planned)
        learner = schedule.learner
        schedule.learn(until_scanned=True)
        if regions := folds.searched_regions(request, schedule):
            is_hopeless = folds.is_hopeless(request, schedule, regions)
            if (
                is_hopeless
                and request.settings.early_planes
                and (planes := folds.unfolded(request, regions))
            ):
                return planes
            learner.add(regions.planes.normals * regions.planes.depths[:, None])
        schedule.learn()
        left = (request.budget - scorer.calls) * request.has_fallback
        if not len(learner.hits):
            raise (Unsuited if left >= LEAST_FALLBACK else SamplingError)(
                f"The score got no further than {request.event.short_of(learner.scores.max())}, "
                f"after {scorer.calls:,} evaluations. The event may be impossible: check gamma and "
                "the sign, or raise max_evaluations."
            )
        usual = FIRST_CHECKS if plan.rel_error else planned - scorer.calls
        n = min(plan.n or usual, request.budget - scorer.calls)
        cloud, picking = sized_cloud(learner, n, plan.rel_error)
        variance = cloud.variance(picking, 1)
        if regions and folds.is_poor(learner, cloud, variance, regions):
            if planes := folds.unfolded(request, regions):
                return planes
            n = min(n, request.budget - scorer.calls)
        if _mixtures_win(cloud, variance, left, plan.rel_error):
            raise Unsuited("the surrogate predicts badly")
        family = cls(
            request.event,
            scorer.calls,
            folds.missed_regions(learner, cloud, regions, math.sqrt(variance / n)),
            scorer=scorer,
            scores=Shared(_Remembering(scorer)),
            learner=learner,
            cloud=cloud,
            picking=picking,
        )
        return family.scheme(n)

    def scheme(self, n: int) -> Scheme:
        event, cloud = self.scorer.event, self.cloud
        names: list[Name] = [f"checked, part {part}" for part in event.parts or ()]
        shares = np.bincount(cloud.deciding, self.picking, len(names))
        ways = ways_of(names, shares, n, "checked, the rest")
        densities = []
        for name, parts in ways.items():
            chances = self.picking * np.isin(cloud.deciding, parts)
            own = partial(self.log_checked, chances), partial(self.sample, chances)
            densities.append(
                Density(name if len(ways) > 1 else "checked", *own, share=chances.sum())
            )
        # The cloud gives every ratio exactly, and the scale only to within its own error.
        first, *others = densities
        log_ratio = cloud.log_probability - math.log(first.share)
        knowledge = [
            measured(log_ell("surrogate"), cloud.log_probability, cloud.error),
            log_ell("surrogate") - log_ell(first.name) == log_ratio,
            *(
                log_ell(d.name) - log_ell(first.name) == math.log(d.share / first.share)
                for d in others
            ),
        ]
        densities += [
            Density("surrogate", self.log_predicted),
            Density("target", partial(self.above, event.level)),
        ]
        return Scheme(densities, knowledge, n=n, control_variates=True, family=self)

    @np.errstate(divide="ignore")
    def log_checked(self, chances: Array, points: Array) -> Array:
        at = points[:, -1].astype(int)
        return np.log(chances[at]) - self.cloud.log_masses[at]

    def log_predicted(self, points: Array) -> Array:
        return self.cloud.log_chances[points[:, -1].astype(int)]

    def sample(self, chances: Array, n: int, rng: np.random.Generator) -> Array:
        """Pick evenly along the order of the predictions, so that no point is picked twice."""
        at = systematic(chances, n, 1 - rng.random())
        return np.column_stack([self.cloud.points[at], at])

    def judged(
        self, estimate: Estimate, n: int, points: Array | None, observed: Array | None
    ) -> tuple[Estimate, tuple[ElmWarning, ...]]:
        cloud = self.cloud
        if points is not None:
            cloud = cloud.informed(self.learner, self.picking, points[:, -1].astype(int))
        error = math.sqrt(estimate.std_error**2 + cloud.unseen(self.picking, n))
        doubt = self.cloud.doubt
        if not doubt and error > ROUGH:
            doubt = "the surrogate predicts the score badly"
        if not doubt and points is not None and observed is not None:
            hits = observed[0] >= self.scorer.event.level
            if self.cloud.is_refuted(self.picking, points[:, -1].astype(int), hits):
                doubt = WRONG
        is_folded = not self.scorer.event.system and doubt != WRONG
        remedy = FOLDED if is_folded else "Raise max_evaluations."
        message = f"The error bar may be too small: {doubt}. {remedy}"
        found = self.warnings or ((ElmWarning(message, "weights"),) if doubt else ())
        return replace(estimate, std_error=error), found

    def control(self) -> Control:
        cloud = self.cloud
        return Control("surrogate", cloud.points, cloud.log_masses + cloud.log_chances, cloud.nets)

    def predicted(self) -> Prediction:
        cloud = self.cloud
        logs = cloud.log_masses + cloud.log_chances
        likely = cloud.log_chances >= min(-math.log(2), cloud.log_chances.max())
        return Prediction(
            hits=cloud.points[likely],
            masses=np.exp(logs - logs.max())[likely],
            tangent=by_differences(self.learner.predictor.margins),
            fails=cloud.fails[likely],
            parts=cloud.parts,
        )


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
    if left >= folds.AMPLE and (cloud.doubt or cloud.error > CLOUD_PART * (target or 1)):
        return True
    return left >= LEAST_FALLBACK and variance > max(MIXTURES_ERROR**2 / left, FAIR_VARIANCE)


def _planned(request: Request) -> int:
    """Return the calls to plan on."""
    is_spent = request.plan.max_evaluations and not request.plan.rel_error
    return request.budget if is_spent else min(request.budget, USUAL_BUDGET)
