"""A quantile's run: build a scheme near it, and draw until its inverted curve is precise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from elmcvx.errors import ElmWarning, SamplingError
from elmcvx.inference.estimates import Estimate
from elmcvx.rare.events.event import FAILED, Exceeds
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.events.sums import SumExceeds
from elmcvx.rare.running.curve import Curve
from elmcvx.rare.running.locating import located
from elmcvx.rare.running.methods import start
from elmcvx.rare.running.pooled import FOLD_BEYOND
from elmcvx.rare.running.progress import counting
from elmcvx.rare.running.run import Reading, Run, Tick, drive
from elmcvx.rare.schemes.plan import Plan, Request
from elmcvx.rare.schemes.scored import Scored
from elmcvx.samplers.laws.beyond import mean_beyond

NO_MEAN, UNMEASURABLE_VARIANCE = 1 - 1e-6, 0.45
"""The ξ from which a tail has no mean, and that from which its variance cannot be measured."""
PLANNED_DRAWS = 20_000
"""What a pilot plans for under ``rel_error``, which is the quantile's and means nothing to it."""


def exactly(event: SumExceeds, log_probability: float) -> tuple[Estimate, Estimate]:
    marginal = event.inputs.marginals[0]
    hazard = np.array([-log_probability])
    beyond = float(mean_beyond(marginal, hazard)[0]) if event.tail_index < NO_MEAN else math.inf
    level = float(marginal.quantile(hazard)[0])
    return Estimate(level, 0.0), Estimate(beyond, 1e-6 * (beyond - level))


def _require_finite(level: float, log_probability: float, event: Exceeds) -> None:
    if abs(level) < FAILED / 2 or (math.isfinite(level) and not event.is_costly):
        return
    if log_probability > -math.log(2):
        remedy = (
            f"The probability is that of the tail: did you mean {-math.expm1(log_probability):g}? "
            "For a low quantile, use a Below event."
        )
    elif event.is_costly:
        remedy = (
            "If the score often fails or is infinite, give it finite values there. "
            "If not, raise max_evaluations."
        )
    else:
        remedy = "It may be beyond the range of a float. Raise the probability or max_evaluations."
    raise SamplingError(f"No finite value was found for the quantile. {remedy}")


@dataclass(eq=False)
class _Inverted:
    """A run whose reading has the relative error of the quantile, for ``drive`` to aim at."""

    run: Run
    scorer: Scorer
    stride: float
    log_probability: float
    pilot: int
    curve: Curve | None = None
    level: Estimate = Estimate(0.0, math.inf)

    @property
    def size(self) -> int:
        return self.run.size

    @property
    def default(self) -> int:
        return self.run.default

    def extend(self, n: int, room: int, rng: np.random.Generator, tick: Tick) -> None:
        self.run.extend(n, room, rng, tick)

    def read(self) -> Reading:
        reading, event = self.run.read(), self.scorer.event
        self.curve = Curve.of(reading, event.level, self.stride)
        self.level, found = self.curve.quantile(self.log_probability)
        _require_finite(self.level.value, self.log_probability, event)
        error = self.level.std_error / max(abs(event.value_of(self.level.value)), 1e-300)
        return Reading(Estimate(0.0, error), reading.warnings or found, scheme=reading.scheme)


def _pilot_plan(plan: Plan, event: Exceeds, uncounted: int) -> Plan:
    """Return the plan for the scheme's pilot, less the draws that the scorer has not counted."""
    told = Plan(plan.n, None, plan.max_evaluations and plan.max_evaluations - uncounted)
    if plan.rel_error and not plan.n:
        return replace(told, n=min(told.budget(event), PLANNED_DRAWS))
    return told


def _shortfall(
    event: Exceeds, curve: Curve, level: float, log_probability: float
) -> tuple[Estimate, tuple[ElmWarning, ...]]:
    if (event.tail_index or 0.0) >= NO_MEAN:
        return Estimate(math.inf, 0.0), ()
    if event.is_costly and curve.plain(FAILED) > -math.inf:
        message = "The shortfall is infinite: some scores are, or fail under on_failure='event'."
        return Estimate(math.inf, 0.0), (ElmWarning(message, "shortfall"),)
    shortfall, doubts = curve.shortfall(level, log_probability)
    index = event.tail_index or curve.tail_index(level, log_probability)
    is_heavy = index > UNMEASURABLE_VARIANCE
    # With the largest term integrated out, no tail is too heavy.
    if not isinstance(curve.family, Scored) or not (doubts or is_heavy):
        return shortfall, ()
    cause = f"the tail falls only as γ^(−{1 / index:.2g})" if is_heavy else "a few draws carry it"
    message = f"The shortfall's error bar cannot be trusted, and it may be infinite: {cause}."
    return shortfall, (ElmWarning(message, "shortfall"),)


def sampled(
    request: Request, log_probability: float, progress: bool | None
) -> tuple[Estimate, Estimate, tuple[ElmWarning, ...], int]:
    """Return the level, its shortfall, the warnings and the evaluations spent."""
    scorer, plan, rng, event = request.scorer, request.plan, request.rng, request.event
    with counting(scorer, event.is_costly, progress) as (tick, expect):
        first, stride, spent = located(request, log_probability)
        _require_finite(first, log_probability, event)
        scorer.aim_at(first)
        uncounted = spent - scorer.calls
        method = "mixtures" if event.is_costly else "auto"
        for attempt in plan.attempts(event):
            told = replace(_pilot_plan(plan, event, uncounted), growth=attempt.growth)
            run = start(method, replace(request, plan=told), scorer.evaluator.executor)
            pilot = run.pilot + uncounted
            inverted = _Inverted(run, scorer, stride, log_probability, pilot)
            # Beyond this many draws they are averaged, and no longer have a curve.
            budget = min(plan.budget(event), pilot + FOLD_BEYOND)
            if (reading := drive(inverted, plan, budget, rng, tick, expect)).is_final:
                break
    found = reading.warnings
    curve, level = inverted.curve, inverted.level
    assert curve is not None
    scored = scorer.scored if event.is_costly else None
    if doubt := scorer.event.at_level(level.value).doubt(-log_probability, scored):
        found += (ElmWarning(doubt, "precision"),)
    shortfall, doubts = _shortfall(event, curve, level.value, log_probability)
    return level, shortfall, found + doubts, scorer.calls if event.is_costly else pilot + run.size
