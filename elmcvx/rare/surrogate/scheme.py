"""The scheme for a score that can be called only a few hundred times.

"surrogate" is the inputs' density times the predicted chance of the event, and its constant costs
no calls. "checked" is where fresh true calls are drawn: mostly where the prediction is uncertain,
and for a system there is one such density for each way of failing. The target is what those calls
find. The estimate is the prediction, corrected by the checks, so it is consistent however poor the
prediction is.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ElmWarning, Unsuited
from elmcvx.inference.estimates import Estimate
from elmcvx.knowledge.terms import log_ell, measured
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.exploring.flaws import FOLDED
from elmcvx.rare.schemes.family import Normalised, too_small
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.prediction import Control, Prediction, by_differences
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared
from elmcvx.rare.schemes.scored import IMAGINED, Scored, ways_of
from elmcvx.rare.surrogate.cloud import Cloud
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.rare.surrogate.pilot import learnt, planned_calls
from elmcvx.rare.surrogate.settings import USUAL
from elmcvx.samplers.sequences.resampling import systematic

SMALL_BUDGET = 20_000
"""Below this budget, "auto" takes a surrogate."""
LOOSE_TARGET = 0.02
"""It also does from this rel_error."""

MOST_PARTS = 200
"""Every part is predicted at every point of the cloud, which bounds how many there can be."""

ROUGH = 0.15
"""Beyond this relative error a process has often missed part of the event altogether."""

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
        is_loose = plan.n is None and plan.growth == 1 and (plan.rel_error or 0) >= LOOSE_TARGET
        most = min(cls.most_inputs, request.inputs_learnt_by(planned_calls(request, USUAL)))
        is_small = is_loose or plan.budget(event) < SMALL_BUDGET
        return event.is_costly and is_small and event.d <= most

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        scorer = request.scorer
        if len(scorer.event.parts or ()) > MOST_PARTS:
            raise Unsuited(f"it takes at most {MOST_PARTS} parts")
        if isinstance(found := learnt(request, USUAL), Scheme):
            return found
        family = cls(
            request.event,
            scorer.calls,
            found.warnings,
            found.log_missed,
            scorer=scorer,
            scores=Shared(_Remembering(scorer)),
            learner=found.learner,
            cloud=found.cloud,
            picking=found.picking,
        )
        return family.scheme(found.n)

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
        if self.learner.settings.bulk_refit and points is not None:
            cloud = cloud.informed(self.learner, self.picking, points[:, -1].astype(int))
        error = math.sqrt(estimate.std_error**2 + cloud.unseen(self.picking, n))
        flaw = cloud.flaw or ("the surrogate predicts the score badly" if error > ROUGH else None)
        dof = estimate.dof
        if points is not None and observed is not None:
            places, hits = points[:, -1].astype(int), observed[0] >= self.scorer.event.level
            if not flaw and self.cloud.is_refuted(self.picking, places, hits):
                flaw = WRONG
            if len(self.learner.predictor.processes) < len(self.learner.predictor.slopes):
                # A shared kernel does not know each part's own uncertainty, so the error rests on
                # the count of disagreements. A Poisson count of k has 2k degrees of freedom.
                disagreements = np.count_nonzero(hits != (self.cloud.margins[places] >= 0))
                dof = min(dof, 2 * (disagreements + IMAGINED))
        is_folded = not self.scorer.event.system and flaw != WRONG
        warnings = too_small(flaw, FOLDED) if is_folded else too_small(flaw)
        return replace(estimate, std_error=error, dof=dof), self.warnings or warnings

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
