"""What one run returns."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri_exp

from elmcvx.arguments import generator, whole
from elmcvx.arrays import Array, Seed
from elmcvx.calls.caller import Answer
from elmcvx.display.numbers import digits_for, from_log, span
from elmcvx.display.reports import Reported
from elmcvx.display.tables import Summary, Table
from elmcvx.errors import ElmWarning, InputError
from elmcvx.fits import tail_curves
from elmcvx.fits.densities import log_masses
from elmcvx.fits.fit import Fit, analysis_of
from elmcvx.inference.estimates import Estimate, Estimates, at_least, open_upwards
from elmcvx.knowledge.tangents import exp
from elmcvx.model import Model
from elmcvx.rare.events.earlier import Earlier
from elmcvx.rare.events.event import FAILED, Exceeds
from elmcvx.rare.running.given import Given
from elmcvx.rare.running.other_laws import OtherLaws
from elmcvx.rare.running.reliability import Reliability, part_shares
from elmcvx.rare.running.run import Reading
from elmcvx.rare.schemes.family import not_moot
from elmcvx.rare.schemes.scheme import Scheme, indicator
from elmcvx.sample.names import ByName

LEAST_REACH = 10
"""A run was aimed at one threshold. Another that has fewer effective draws is beyond its reach."""


@dataclass(frozen=True, eq=False, repr=False)
class Result(Reported):
    """An estimated probability with its error.

    Attributes
    ----------
    question, method : str
    evaluations : int
        Points given to the score or, for an independent sum, draws; pilots included.
    seconds : float
    scored : (points, scores) or None
        For an ``Exceeds``, what the score was given and what it returned, up to 64 MB. A system's
        scores have a column for each of ``parts``.
    failures : int
        The calls that raised or gave NaN, where ``on_failure`` allows that.
    """

    question: str
    method: str
    evaluations: int
    seconds: float
    scored: tuple[Array, Array] | None
    _reading: Reading
    _event: Exceeds
    failures: int = 0
    _earlier: Earlier | None = None

    @property
    def _estimate(self) -> Estimate:
        return open_upwards(self._reading.estimate, self._reading.reach)

    @property
    def log_probability(self) -> float:
        return min(self._reading.estimate.value, 0.0)

    @property
    def probability(self) -> float:
        """The estimate; 0.0 if it is below 1e-308, where ``log_probability`` still holds it."""
        return exp(self.log_probability)

    @property
    def rel_error(self) -> float:
        """The standard error of this one run, relative to the estimate."""
        return self._estimate.std_error

    def log_interval(self, level: float = 0.95) -> tuple[float, float]:
        low, high = self._estimate.interval(level)
        return min(low, 0.0), min(high, 0.0)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for the probability."""
        low, high = self.log_interval(level)
        return exp(low), exp(high)

    @property
    def reliability_index(self) -> float:
        """The β for which the probability is Φ(−β)."""
        return -float(ndtri_exp(self.log_probability))

    @cached_property
    def _reliability(self) -> Reliability:
        return Reliability.of(self._event, self._reading, self.method, self.scored)

    @property
    def importance(self) -> ByName:
        """Each random input's α² at the design points, weighted by their shares. They sum to 1."""
        return self._reliability.importance

    @property
    def design_points(self) -> Any:
        """The likeliest point of each region, the weightiest first: rows, or dicts if named.

        A system has a dict of them by part: the likeliest point of the event where that part fails.
        """
        return self._reliability.design_points

    @cached_property
    def parts(self) -> ByName:
        """For a system, P(this part fails | the event), by part."""
        return part_shares(self._event, self._reading, self.method)

    @property
    def failure_share(self) -> float:
        """The probability of the failed calls, over the estimate; NaN if the run kept no draws.

        With ``on_failure="event"`` it is the share of the answer that rests on them. With "safe"
        it is how much larger the answer would be, as far as the draws reach, had they been hits.
        With "skip" it is 0.
        """
        fit, observed = self.fit, self._reading.observed
        if self._event.on_failure == "skip":
            return 0.0
        if not self.failures or fit is None or observed is None:
            return math.nan if self.failures else 0.0
        if not (failed := np.abs(observed[0]) == FAILED).any():
            return 0.0
        found = log_masses(analysis_of(fit), indicator(failed | (observed[0] >= self._event.level)))
        share = float(np.exp(found[failed]).sum())
        return share if self._event.on_failure == "event" else share / max(1 - share, 1e-300)

    @property
    def warnings(self) -> tuple[ElmWarning, ...]:
        return self._reading.warnings

    @property
    def fit(self) -> Fit | None:
        """The ELM fit. Like the next three, it is None for a baseline or an exact answer."""
        return self._reading.fit

    @property
    def model(self) -> Model | None:
        return self._reading.model

    @property
    def scheme(self) -> Scheme | None:
        return self._reading.scheme

    @property
    def points(self) -> Array | None:
        """The scheme's draws, one for each column of the model, if they fit in 64 MB.

        They are in the scheme's own coordinates. For the inputs, use ``draws`` or ``expectation``.
        """
        return self._reading.points

    def draws(self, n: int, rng: Seed = 0) -> Array:
        """Return n equally weighted inputs given the event, shape (n, d).

        They are resampled from the run's own draws, so they repeat once n nears the target's
        effective size. For a mean with its error, use ``expectation``.
        """
        given = Given.of(self._event, self._reading, self.method)
        return given.draws(whole(n, "n"), generator(rng))

    def expectation(self, function: Callable[[Array], ArrayLike]) -> Estimate:
        """Return E[function(X) | event], where ``function`` maps shape (n, d) to (n,)."""
        return Given.of(self._event, self._reading, self.method).expectation(function)

    def along(self, inputs: Callable[[Any], Any], values: Any) -> Estimates:
        """Return the probability under other laws of the inputs, with no new call to the score.

        Parameters
        ----------
        inputs : callable
            Maps one value to the marginals, in the form that the event took them.
        values : list or array
            The values, such as the medians of a strength for a fragility curve.

        Returns
        -------
        vector estimate
            The probability at each value. A warning gives the range that the draws cover.
        """
        return OtherLaws.of(self._event, self._reading, self.method, inputs).curve(values)

    def sensitivity(self, inputs: Callable[[Any], Any], value: float) -> Estimate:
        """Return the slope of the log probability in a parameter of the inputs' laws.

        Parameters
        ----------
        inputs : callable
            Maps one value of the parameter to the marginals, as for ``along``.
        value : float
            Where the slope is taken.

        Returns
        -------
        estimate
            Of d log(probability) / d value.
        """
        return OtherLaws.of(self._event, self._reading, self.method, inputs).slope(value)

    def tail_curve(self, gammas: ArrayLike) -> tail_curves.TailCurve:
        """Return the probability at other thresholds, from the same draws.

        A threshold that those do not reach gets an infinite ``rel_error``, and a warning.
        """
        fit = self.fit
        scheme = self.scheme
        observed = self._reading.observed
        if fit is None or scheme is None or observed is None:
            raise InputError(
                "A tail curve needs the draws of a built-in ELM method, a million at most. "
                "Call estimate() with method='auto' and a smaller n, or use fit.tail_curve()."
            )
        if self._event.has_gammas:
            raise InputError(
                "A tail curve needs one gamma for all the parts. Divide each by its own."
            )
        levels = tail_curves.checked_gammas(gammas)
        at_gammas = partial(_at_gammas, scheme.family.at_levels, self._event.level_of)
        rows = tail_curves.TailRows(at_gammas, observed, levels)
        curve = tail_curves.tail_curve(
            analysis_of(fit), rows, partial(not_moot, scheme.family), LEAST_REACH
        )
        return replace(curve, _logs=curve.estimates.open_upwards(self._reading.reach))

    def _lightened(self, most_entries: int) -> "Result":
        """Return the result without its draws, and without its model too if that is large."""
        reading = replace(self._reading, points=None, observed=None)
        if self.model and len(self.model.names) * self.model.counts.sum() > most_entries:
            reading = Reading(self._estimate, reading.warnings)
        return replace(self, scored=None, _earlier=None, _reading=reading)

    def _shown(self) -> Reliability | None:
        """Return the design points that a summary shows: a score's, if the run can give them."""
        with suppress(InputError):
            return self._reliability if self._event.is_costly else None
        return None

    _reported = (
        "question",
        "method",
        "probability",
        "log_probability",
        "rel_error",
        "evaluations",
        "seconds",
        "reliability_index",
        "failures",
        "failure_share",
    )

    def _details(self, level: float) -> dict[str, Any]:
        shown = self._shown()
        found = {name: shown and getattr(shown, name) for name in ("importance", "design_points")}
        if self._event.system:
            found["parts"] = shown and self.parts
        return found | {"interval": self.interval(level), "log_interval": self.log_interval(level)}

    def summary(self, level: float = 0.95) -> Summary:
        label = self.scheme and self.scheme.family.label
        digits = digits_for(self.rel_error)
        rows = [
            ["probability", at_least(self._estimate) + from_log(self.log_probability, digits)],
            [f"{100 * level:g}% interval", span(self.log_interval(level), digits)],
            ["relative error", f"{self.rel_error:.2g}"],
            ["method", self.method + f" ({label})" * (label not in (None, self.method))],
            ["evaluations", f"{self.evaluations:,}"],
            ["seconds", f"{self.seconds:.3g}"],
        ]
        if self._event.is_costly:
            rows.insert(3, ["reliability index", f"{self.reliability_index:.4g}"])
        if self.failures:
            share = self.failure_share
            effect = "carry" if self._event.on_failure == "event" else "as hits would add"
            worth = "" if math.isnan(share) else f", which {effect} {share:.1%} of the answer"
            worth = ", skipped" if self._event.on_failure == "skip" else worth
            rows.insert(-1, ["failed calls", f"{self.failures:,}{worth}"])
        tables = [Table([], rows), *([shown.table()] if (shown := self._shown()) else [])]
        return Summary(self.question, tables, self.warnings)


def calls_of(result: Result) -> Earlier:
    """Return the calls that a result made, after any that it started from."""
    if result.scored is None or not len(result.scored[0]):
        raise InputError("This result kept no calls to a score, so start= has nothing to use.")
    (points, scores), event = result.scored, result._event
    values = scores.reshape(len(points), -1)
    if earlier := result._earlier:
        points = np.vstack([earlier.points, points])
        values = np.vstack([earlier.answer.values, values])
    return Earlier(points, Answer(values, event.parts), event.columns.names)


def _at_gammas(
    at_levels: Callable[[Array, Array], Array],
    level_of: Callable[[Array], Array],
    observed: Array,
    gammas: Array,
) -> Array:
    return at_levels(observed, level_of(gammas))
