"""A quantile's run: build a scheme near it, and draw until its inverted curve is precise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from elmcvx.errors import ElmWarning, SamplingError
from elmcvx.inference.estimates import Estimate
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.events.sums import SumExceeds
from elmcvx.rare.running.curve import Curve
from elmcvx.rare.running.locating import located
from elmcvx.rare.running.methods import start
from elmcvx.rare.running.pooled import FOLD_BEYOND
from elmcvx.rare.running.progress import progress_bar
from elmcvx.rare.running.run import Reading, Run, Tick, drive
from elmcvx.rare.schemes.plan import Plan, Request
from elmcvx.rare.schemes.scored import Scored
from elmcvx.samplers.laws.beyond import mean_beyond

NO_MEAN, NO_VARIANCE = 1 - 1e-6, 0.45
"""The ξ from which a tail has no mean, and that from which its variance cannot be measured."""


def exactly(event: SumExceeds, log_probability: float) -> tuple[Estimate, Estimate]:
    marginal, hazard = event.inputs.marginals[0], np.array([-log_probability])
    beyond = float(mean_beyond(marginal, hazard)[0]) if event.tail_index < NO_MEAN else math.inf
    level = float(marginal.quantile(hazard)[0])
    return Estimate(level, 0.0), Estimate(beyond, 1e-6 * (beyond - level))


@dataclass(eq=False)
class _Inverted:
    """A run whose reading has the relative error of the quantile, for ``drive`` to aim at."""

    run: Run
    scorer: Scorer
    stride: float
    log_probability: float
    size: int
    pilot: int
    default: int
    curve: Curve | None = None
    level: Estimate = Estimate(0.0, math.inf)

    def extend(self, n: int, room: int, rng: np.random.Generator, tick: Tick) -> None:
        try:
            self.run.extend(n, room, rng, tick)
        finally:
            self.size = self.run.size

    def read(self) -> Reading:
        reading, event = self.run.read(), self.scorer.event
        self.curve = Curve.of(reading, event.level, self.stride)
        self.level, found = self.curve.quantile(self.log_probability)
        if math.isinf(self.level.value):
            raise SamplingError(
                "No draw lies on the far side of the quantile. Raise max_evaluations."
            )
        error = self.level.std_error / max(abs(event.value_of(self.level.value)), 1e-300)
        found = reading.warnings + tuple(w for w in found if not reading.warnings)
        return Reading(Estimate(0.0, error), found)


def sampled(
    request: Request, log_probability: float, progress: bool | None
) -> tuple[Estimate, Estimate, tuple[ElmWarning, ...], int]:
    scorer, plan, rng, event = request.scorer, request.plan, request.rng, request.event
    with progress_bar(progress, " draws") as bar:
        scorer.tick, tick = (bar.update, int) if event.is_costly else (int, bar.update)
        first, stride, spent = located(request, log_probability)
        scorer.event, before = event.at_level(first), scorer.calls
        # The target is not that of a probability, so the pilot is not told of it.
        told = Plan(plan.n, None, plan.max_evaluations and plan.max_evaluations - spent + before)
        told = (
            replace(told, n=min(told.budget(event), 20_000))
            if plan.rel_error and not plan.n
            else told
        )
        run = start(
            "mixtures" if event.is_costly else "auto", replace(request, plan=told), scorer.executor
        )
        pilot = run.pilot + spent - before
        inverted = _Inverted(run, scorer, stride, log_probability, 0, pilot, run.default)
        # Beyond this many draws they are averaged, and no longer have a curve.
        budget = min(plan.budget(event), pilot + FOLD_BEYOND)
        found = drive(
            inverted, plan, budget, rng, tick, lambda n: setattr(bar, "total", n)
        ).warnings
    curve, level, shortfall = inverted.curve, inverted.level, Estimate(math.inf, 0.0)
    assert curve is not None
    if doubt := event.at_level(level.value).doubt(
        -log_probability, scorer.scored if event.is_costly else None
    ):
        found += (ElmWarning(doubt, "precision"),)
    if (event.tail_index or 0.0) < NO_MEAN:
        shortfall, doubts = curve.shortfall(level.value, log_probability)
        index = event.tail_index or curve.tail_index(level.value, log_probability)
        # With the largest term integrated out, no tail is too heavy.
        if isinstance(curve.family, Scored) and (doubts or index > NO_VARIANCE):
            cause = (
                f"the tail falls only as γ^(−{1 / index:.2g})"
                if index > NO_VARIANCE
                else "a few draws carry it"
            )
            message = (
                f"The shortfall's error bar cannot be trusted, and it may be infinite: {cause}."
            )
            found += (ElmWarning(message, "shortfall"),)
    return level, shortfall, found, scorer.calls if event.is_costly else pilot + run.size
