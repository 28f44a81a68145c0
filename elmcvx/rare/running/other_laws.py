"""The probability under other laws of the inputs, from the same calls.

If the inputs' density changes from f to g, the probability is the constant of the target times
g / f. That is one more unsampled density, so a curve is a family along the laws' parameter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from elmcvx.arguments import real
from elmcvx.arrays import Array
from elmcvx.diagnostics.families import Coverage, doubt_about
from elmcvx.errors import InputError, emit, quietly
from elmcvx.fits.densities import row_of
from elmcvx.fits.fit import analysis_of
from elmcvx.inference.estimates import Estimate, Estimates, Monotone
from elmcvx.knowledge.families import Along, along, namings_of_densities
from elmcvx.knowledge.tangents import exp
from elmcvx.knowledge.terms import log_ell
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.inputs import Inputs
from elmcvx.rare.running.given import Given
from elmcvx.rare.running.run import Reading
from elmcvx.samplers.laws.columns import Columns
from elmcvx.weights import log_sum

LEAST_CHANGE, MOST_CHANGE = 1e-5, 0.01
"""A slope is a central difference, whose step changes some log-density by between these. So it does
not depend on the parameter's unit or its origin."""

UNSUPPORTED_SHARE = 1e-4
"""New laws may put this share of the probability where the old ones had none."""


@dataclass(frozen=True, eq=False)
class OtherLaws:
    """``laws(value)`` gives the marginals, in the form that the event took them."""

    event: Exceeds
    reading: Reading
    given: Given
    laws: Callable[[Any], Any]

    @classmethod
    def of(cls, event: Exceeds, reading: Reading, method: str, laws: Any) -> "OtherLaws":
        if not callable(laws):
            raise InputError(
                "Give a function from a value to the marginals, as the event took them."
            )
        if hasattr(event, "severity"):
            raise InputError(
                "A compound sum has no fixed list of inputs to reweight. Run it again."
            )
        return cls(event, reading, Given.of(event, reading, method), laws)

    def _inputs(self, value: Any) -> Inputs:
        """Return the inputs at one value, if the draws that were made can speak for them."""
        old, given = self.event.columns, self.laws(value)
        if old.names and hasattr(given, "keys") and set(given) == set(old.names):
            given = {name: given[name] for name in old.names}
        new = Columns.of(given)
        if (new.names and new.names != old.names) or len(new.given) != len(old.given):
            wanted = old.names or f"{len(old.given)} of them"
            raise InputError(f"At {value!r} the marginals are not the event's inputs, {wanted}.")
        if not np.array_equal(new.constants, old.constants, equal_nan=True):
            raise InputError(
                f"At {value!r} a constant differs from the event's. That changes the score itself, "
                "which needs new calls; or give that input a distribution."
            )
        inputs = replace(self.event.inputs, marginals=new.marginals)
        for label, was, now in zip(old.labels, self.event.inputs.marginals, inputs.marginals):
            below = -np.expm1(-now.hazard(np.array([was.low]))[0]) if now.low < was.low else 0.0
            above = (
                np.exp(-now.hazard(np.array([was.high + was.step]))[0])
                if now.high > was.high
                else 0.0
            )
            is_outside = below + above > UNSUPPORTED_SHARE * exp(self.reading.estimate.value)
            if is_outside or was.step != now.step or (was.step and (was.loc - now.loc) % was.step):
                raise InputError(
                    f"At {value!r} the support of input {label} holds values that no draw could "
                    "take. Run the event with the law of the widest support, and go along from "
                    "there."
                )
        return inputs

    @np.errstate(all="ignore")
    def _log_ratio(self, new: Inputs, x: Array) -> Array:
        """Return log g / f. Independent inputs whose law is unchanged cancel."""
        old = self.event.inputs
        if old.are_independent:
            own = [
                k for k, pair in enumerate(zip(old.marginals, new.marginals)) if pair[0] != pair[1]
            ]
            if not own:
                return np.zeros(len(x))
            old, new = (Inputs(tuple(one.marginals[k] for k in own)) for one in (old, new))
            x = x[:, own]
        return np.nan_to_num(
            new.log_pdf(x) - old.log_pdf(x), nan=-np.inf, posinf=-np.inf, neginf=-np.inf
        )

    def _family(self, name: Any, x: Array, inputs: list[Inputs]) -> Along:
        """Return a density times each g / f. ``x`` has the inputs where it is positive."""
        matrix = analysis_of(self.given.fit).parts[0].matrix
        logs = row_of(matrix, name)
        inside = logs > -np.inf

        def log_weights(k: int) -> Array:
            found = logs.copy()
            found[inside] += self._log_ratio(inputs[k], x)
            return found

        return along(log_weights, range(len(inputs)))

    def log_probabilities(self, values: list[Any], mix: Array, shown: Along) -> Estimates:
        """Return ``mix`` times the log probabilities at these values."""
        given, inputs = self.given, [*map(self._inputs, values)]
        x, log_masses = given.inputs(), given.log_masses
        term = log_ell(self._family(given.target, x, inputs))
        family, offsets = self.reading.scheme and self.reading.scheme.family, np.zeros(len(values))
        spread, log_masses = np.zeros((len(values), 0)), log_masses[log_masses > -np.inf]
        if control := family and family.control():
            # The prediction is reweighted over its own points, and the calls correct it by a ratio.
            at_calls = self.event.inputs.from_normal(given.points[:, : self.event.inputs.size])
            at_calls = at_calls[
                row_of(analysis_of(given.fit).parts[0].matrix, control.name) > -np.inf
            ]
            term = term - log_ell(self._family(control.name, at_calls, inputs))
            x, log_masses = self.event.inputs.from_normal(control.points), control.log_masses
        elif self.event.exact is not None:
            term, offsets = term - log_ell(given.target), offsets + self.event.exact
        coverage: dict[Any, Coverage] = {}
        totals = []
        for member, own in zip(shown.members, inputs):
            logs = log_masses + self._log_ratio(own, x)
            with np.errstate(under="ignore", invalid="ignore"):
                coverage[member] = Coverage.of(weights := np.exp(logs - logs.max()))
            if control:
                offsets[member.index] = log_sum(logs)
                totals.append(np.bincount(control.replicates, weights) / weights.sum())
        if control:  # Independent replicates of those points give the prediction's error.
            count = len(totals[0])
            spread = (np.array(totals) - 1 / count) * math.sqrt(count / (count - 2))
        with quietly():  # The weights were judged above, on whichever points carry them.
            found = given.fit.estimate(mix @ term) + mix @ offsets
        emit(doubt_about(coverage))
        # What the run allowed for beyond its own draws is taken to be the same share at each value.
        plain = given.fit.rel_error[given.target] if given.fit is self.reading.fit else math.inf
        unseen = math.sqrt(max(self.reading.estimate.std_error**2 - plain**2, 0.0))
        root = mix @ np.column_stack([spread, np.full(len(values), unseen)])
        return found.with_independent_error(root)

    def curve(self, values: Any) -> Estimates:
        shown = along(self.laws, values)
        logs = self.log_probabilities([*shown.values], np.eye(len(shown)), shown)
        logs = logs.open_upwards(self.reading.reach)
        each = [
            Monotone(
                exp(e.value),
                exp(e.value) * e.std_error if e.value > -math.inf else math.inf,
                e.dof,
                inner=e,
                path=_probability,
            )
            for e in logs
        ]
        return logs.with_entries(each, namings_of_densities(shown.members))

    def slope(self, value: Any) -> Estimate:
        value, x = real(value, "value"), self.given.inputs()
        centre = self._log_ratio(self._inputs(value), x)

        @np.errstate(invalid="ignore")
        def change(step: float) -> float:
            try:
                sides = [self._log_ratio(self._inputs(value + way), x) for way in (-step, step)]
            except (ArithmeticError, ValueError):  # The step has left the parameter's range.
                return math.inf
            return float(np.nan_to_num(np.abs(sides - centre)).max())

        step = 1e-4
        while change(step) < LEAST_CHANGE and step < 1e150:
            step *= 100
        while change(step) > MOST_CHANGE and value + step / 100 != value:
            step /= 10
        below, above = (self._inputs(value + way).marginals for way in (-step, step))
        for label, one, other in zip(self.event.columns.labels, below, above):
            if (one.low, one.high) != (other.low, other.high):
                raise InputError(
                    f"This value moves an end of the support of input {label}, so the slope has a "
                    "term that reweighting cannot see. Run the event at two values."
                )
        ends = [value - step, value + step]
        mix = np.array([[-1.0, 1.0]]) / (ends[1] - ends[0])
        return self.log_probabilities(ends, mix, along(self.laws, ends))[0]


def _probability(log_probability: float) -> float:
    return exp(min(log_probability, 0.0))
