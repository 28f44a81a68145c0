"""The threshold that is passed with a given probability, and the mean beyond it."""

import math
import time
from concurrent.futures import Executor
from dataclasses import dataclass
from os import PathLike
from typing import Any

from elmcvx.arguments import fraction, generator
from elmcvx.arrays import Seed
from elmcvx.display.numbers import to_error
from elmcvx.display.reports import Reported
from elmcvx.display.tables import Summary, Table
from elmcvx.errors import ElmWarning, InputError, emit
from elmcvx.inference.estimates import Estimate, Monotone
from elmcvx.rare.events.event import Exceeds, checked_event
from elmcvx.rare.events.sums import SumExceeds
from elmcvx.rare.running.estimate import scoring
from elmcvx.rare.running.inverting import NO_MEAN, exactly, sampled
from elmcvx.rare.schemes.plan import Plan, Request
from elmcvx.tasks import checked_executor


@dataclass(frozen=True, eq=False, repr=False)
class Quantile(Reported):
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

    _reported = ("question", "probability", "evaluations", "seconds")

    def _details(self, level: float) -> dict[str, Any]:
        own, shortfall = (
            {"value": e.value, "std_error": e.std_error, "interval": e.interval(level)}
            for e in (self._estimate, self.shortfall)
        )
        return own | {"shortfall": shortfall}

    def summary(self, level: float = 0.95) -> Summary:
        rows = [
            [
                name,
                to_error(e.value, e.std_error, 6),
                f"{e.std_error:.2g}",
                "[{}, {}]".format(*(to_error(end, e.std_error, 6) for end in e.interval(level))),
            ]
            for name, e in (("quantile γ", self._estimate), ("shortfall", self.shortfall))
        ]
        heads = ["", "estimate", "standard error", f"{100 * level:g}% interval"]
        cost = [["evaluations", f"{self.evaluations:,}"], ["seconds", f"{self.seconds:.3g}"]]
        title = f"{self.probability:g} = {self.question}"
        return Summary(title, [Table(heads, rows), Table([], cost)], self.warnings)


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

    Notes
    -----
    The other options are those of ``estimate``. Where the score has atoms, the value is the most
    extreme gamma whose event has at least this probability.

    Returns
    -------
    Quantile
        Has ``value``, ``std_error``, ``interval()`` and ``shortfall``.
    """
    began = time.perf_counter()
    event = checked_event(event, needs_gamma=False).at(None)
    log_probability = math.log(fraction(probability, "probability"))
    if method != "auto":
        raise InputError(f"A quantile cannot be had by method={method!r}. Use method='auto'.")
    plan = Plan.of(n, rel_error, max_evaluations)
    found: tuple[ElmWarning, ...]
    with scoring(event, method, checked_executor(executor), store) as scorer:
        if isinstance(event, SumExceeds) and event.d == 1:
            (level, shortfall) = exactly(event, log_probability)
            found = ()
            spent = 0
        else:
            request = Request(scorer, plan, generator(rng))
            level, shortfall, found, spent = sampled(request, log_probability, progress)
    if (event.tail_index or 0.0) >= NO_MEAN:
        shortfall = Estimate(math.inf, 0.0)
        message = "The shortfall is infinite: the tail is so heavy that it has no mean."
        found += (ElmWarning(message, "shortfall"),)
    level, shortfall = (
        Monotone(event.value_of(e.value), e.std_error, e.dof, inner=e, path=event.value_of)
        for e in (level, shortfall)
    )
    emit(found)
    return Quantile(
        repr(event), probability, shortfall, spent, time.perf_counter() - began, found, level
    )
