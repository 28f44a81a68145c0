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
from elmcvx.formulation.knowledge.terms import log_ell, measured
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.schemes.family import Normalised
from elmcvx.rare.schemes.plan import Plan, Request
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared
from elmcvx.rare.schemes.scored import Scored
from elmcvx.rare.surrogate.cloud import Cloud
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.rare.surrogate.process import Process
from elmcvx.samplers import scouting
from elmcvx.samplers.splitting import Particles, Score

SMALL_BUDGET, LOOSE_TARGET, USUAL_BUDGET = 20_000, 0.02, 2_000
"""Below this budget, or from this rel_error, "auto" takes a surrogate. Targets plan on the last."""
CALLS_PER_INPUT = 4
LEARNT_SHARE, MOST_LEARNT = 0.75, 520
"""A process costs the cube of its points, so beyond this many, calls are better spent on checks."""
SCAN_SHARE, FIRST_SCAN = 0.08, 0.35
"""The scan's share of the budget, and the part of the learning after which it is made."""
AMPLE_SCAN = 150
ROUGH = 0.15
"""Beyond this relative error a process has often missed part of the event altogether."""
SETTLED = 0.003
"""Learning ends once, twice running, less than this share of the probability is in doubt."""
LEAST_CLOUD, MOST_CLOUD = 16_000, 65_000
"""The first gives the prediction about the error that 30,000 true calls would have."""
FINE = 0.01
"""The cloud grows until its error is half of the target, or else of the checks' or of this."""
LEAST_FALLBACK = 1_200
"""With fewer calls left than this, mixtures would do no better than a poor surrogate."""
SCOUTS = 6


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
        learner = _learnt(scorer, planned, max(SETTLED, (plan.rel_error or 0) / 2), rng)
        if learner.scores.max() < request.event.level:
            top = request.event.short_of(learner.scores.max())
            if not (request.has_fallback and request.budget - scorer.calls >= LEAST_FALLBACK):
                raise SamplingError(
                    f"The score got no further than {top}, after {scorer.calls:,} evaluations. The "
                    "event may be impossible: check gamma and the sign, or raise max_evaluations."
                )
            raise Unsuited("no call has reached the event")
        may_leave = request.has_fallback and request.budget - scorer.calls >= LEAST_FALLBACK
        if may_leave and _misses_a_region(learner):
            raise Unsuited("the scan found a region that the surrogate does not predict")
        usual = 60 if plan.rel_error else planned - scorer.calls
        n = min(plan.n or usual, request.budget - scorer.calls)
        cloud = Cloud.of(learner, max(LEAST_CLOUD, 3 * n // 2))
        checks = math.sqrt(cloud.variance(cloud.picking(n), n))
        if (excess := cloud.error / ((plan.rel_error or max(checks, FINE)) / 2)) > 1.3:
            cloud = Cloud.of(learner, int(min(len(cloud.points) * excess**2, MOST_CLOUD)))
        picking = cloud.picking(n)
        is_rough = cloud.error > 0.7 * (plan.rel_error or 1)
        # Mixtures have a relative variance of about 10 / calls, pilot included, or less.
        if may_leave and (cloud.doubt or is_rough or cloud.variance(picking, n) * n > 10):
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

    def least(self, scheme: Scheme) -> int:
        return 10

    def doubts(self, error: float) -> tuple[ElmWarning, ...]:
        doubt = self.cloud.doubt or "the surrogate predicts the score badly"
        message = f"The error bar may be too small: {doubt}. Raise max_evaluations."
        return (ElmWarning(message, "weights"),) if self.cloud.doubt or error > ROUGH else ()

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


def _planned(event: Exceeds, plan: Plan) -> int:
    """Return the calls to plan on."""
    is_spent = plan.max_evaluations and not plan.rel_error
    return plan.budget(event) if is_spent else min(plan.budget(event), USUAL_BUDGET)


def _learnt(scorer: Scorer, planned: int, settled: float, rng: np.random.Generator) -> Learner:
    d, scans = scorer.event.inputs.size, int(SCAN_SHARE * planned)
    most = min(int(LEARNT_SHARE * planned), MOST_LEARNT + scans)
    learner = Learner.started(scorer, min(2 * d + 12, d + 40, most), rng)
    calm, looks = 0, max(scans, min(planned // 3, AMPLE_SCAN))
    while (room := most - scorer.calls) > 0:
        is_due = len(learner.scores) >= FIRST_SCAN * (most - scans) and not learner.scanned
        # What the learning does not need is best spent on looking further.
        size = (
            min(max(scans, looks // 2), looks - sum(map(len, learner.scanned)))
            if calm >= 2
            else scans * is_due
        )
        if (size := min(size, room - learner.following)) > 0:
            calm *= not learner.scan(size)
        elif calm >= 2:
            break
        else:
            learner.step(room)
            calm = calm + 1 if learner.doubt < settled else 0
    return learner


def _misses_a_region(learner: Learner) -> bool:
    """Let scouts drift from the scan's unpredicted hits; say if they end unpredicted too."""

    def unpredicted(found: Particles, deviations: float) -> Particles:
        mean, spread = learner.process.predict(found.points)
        return found[(found.scores >= level) & (mean < -deviations * spread)]

    level = learner.scorer.event.level
    if not learner.scanned or not len(odd := unpredicted(Particles.joined(learner.scanned), 0.0)):
        return False
    starts = odd[scouting.varied(odd.points, SCOUTS)]
    ends = scouting.relaxed(starts, level, learner.scorer, learner.rng)[0]
    far = math.sqrt(learner.radius**2 + ends.points.shape[1]) + 3
    return bool(np.any(np.linalg.norm(unpredicted(ends, 2.0).points, axis=1) < far))
