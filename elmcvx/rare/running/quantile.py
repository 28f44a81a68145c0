"""The threshold that is passed with a given probability, and the mean beyond it."""

import math
import time
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from elmcvx.arguments import fraction, generator
from elmcvx.arrays import Seed
from elmcvx.display.plain import plain
from elmcvx.display.tables import Summarised, Summary, Table
from elmcvx.errors import ElmWarning, InputError, SamplingError, emit
from elmcvx.inference.estimates import Estimate
from elmcvx.rare.events.event import Exceeds, checked_event
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.events.sums import SumExceeds
from elmcvx.rare.running.curve import Curve
from elmcvx.rare.running.estimate import scoring
from elmcvx.rare.running.locating import located
from elmcvx.rare.running.methods import start
from elmcvx.rare.running.pooled import FOLD_BEYOND
from elmcvx.rare.running.progress import progress_bar
from elmcvx.rare.running.run import Reading, Run, Tick, drive
from elmcvx.rare.schemes.plan import Plan, Request
from elmcvx.rare.schemes.scored import Scored
from elmcvx.samplers.laws.beyond import mean_beyond
from elmcvx.tasks import checked_executor

NO_MEAN, NO_VARIANCE = 1 - 1e-6, 0.45
"""The ξ from which a tail has no mean, and that from which its variance cannot be measured."""


@dataclass(frozen=True, eq=False, repr=False)
class Quantile(Summarised):
    """A threshold with its error.

    Attributes
    ----------
    value, std_error : float
    shortfall : Estimate
        The mean of the most extreme ``probability`` of the scores, with its own error.
    evaluations : int
    """

    question: str
    probability: float
    shortfall: Estimate
    evaluations: int
    seconds: float
    warnings: tuple[ElmWarning, ...]
    _estimate: Estimate

    @property
    def value(self) -> float:
        return self._estimate.value

    @property
    def std_error(self) -> float:
        return self._estimate.std_error

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        return self._estimate.interval(level)

    def __float__(self) -> float:
        return self.value

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Return the result as plain JSON, with None for an infinite value."""
        own, shortfall = (
            {"value": e.value, "std_error": e.std_error, "interval": e.interval(level)}
            for e in (self._estimate, self.shortfall)
        )
        fields = ("question", "probability", "evaluations", "seconds", "warnings")
        found = {name: getattr(self, name) for name in fields}
        return plain(found | own | {"level": level, "shortfall": shortfall})

    def summary(self, level: float = 0.95) -> Summary:
        rows = [
            [
                name,
                f"{e.value:.6g}",
                f"{e.std_error:.2g}",
                "[{:.6g}, {:.6g}]".format(*e.interval(level)),
            ]
            for name, e in (("quantile γ", self._estimate), ("shortfall", self.shortfall))
        ]
        heads = ["", "estimate", "standard error", f"{100 * level:g}% interval"]
        cost = [["evaluations", f"{self.evaluations:,}"], ["seconds", f"{self.seconds:.3g}"]]
        title = f"{self.probability:g} = {self.question}"
        return Summary(title, [Table(heads, rows), Table([], cost)], self.warnings)

    _summary = summary


def quantile(
    event: Exceeds,
    probability: float,
    method: str = "auto",
    n: int | None = None,
    rel_error: float | None = None,
    max_evaluations: int | None = None,
    rng: Seed = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    *,
    store: str | PathLike[str] | None = None,
) -> Quantile:
    """Estimate the gamma at which the event has a given probability, and the shortfall beyond it.

    Parameters
    ----------
    event : any event
        Its own gamma, if it has one, is ignored.
    probability : float
        That of the tail: 0.001 for what is called the 99.9% value at risk.
    rel_error : float, optional
        The relative standard error of the quantile itself.

    The other options are those of ``estimate``. Where the score has atoms, the value is the most
    extreme gamma whose event has at least this probability.
    """
    began, event = time.perf_counter(), checked_event(event, needs_gamma=False).at(None)
    log_probability = math.log(fraction(probability, "probability"))
    if method != "auto":
        raise InputError(f"A quantile cannot be had by method={method!r}. Use method='auto'.")
    plan = Plan.of(n, rel_error, max_evaluations)
    found: tuple[ElmWarning, ...]
    with scoring(event, method, checked_executor(executor), store) as scorer:
        if isinstance(event, SumExceeds) and event.d == 1:
            (level, shortfall), found, spent = _exactly(event, log_probability), (), 0
        else:
            request = Request(scorer, plan, generator(rng))
            level, shortfall, found, spent = _sampled(request, log_probability, progress)
    if (event.tail_index or 0.0) >= NO_MEAN:
        shortfall = Estimate(math.inf, 0.0)
        message = "The shortfall is infinite: the tail is so heavy that it has no mean."
        found += (ElmWarning(message, "shortfall"),)
    level, shortfall = (replace(e, value=event.value_of(e.value)) for e in (level, shortfall))
    emit(found)
    return Quantile(
        repr(event), probability, shortfall, spent, time.perf_counter() - began, found, level
    )


def _exactly(event: SumExceeds, log_probability: float) -> tuple[Estimate, Estimate]:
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


def _sampled(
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
