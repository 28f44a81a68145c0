"""Owen's likelihood ratio: twice the fall in the log empirical likelihood, as a test and an
interval.

For independent draws it is χ². For dependent ones it is scaled by the sandwich, along the direction
in which the claim is broken, so that it has the same limit as Wald's statistic.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtrit

from elmcvx.arguments import fraction
from elmcvx.errors import ConstraintError, emit
from elmcvx.fits import linear
from elmcvx.fits.estimating import doubts_of, expressions_of, knowing
from elmcvx.fits.hypotheses import Verdict, prepared
from elmcvx.formulation.system import System
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.conditioning import Conditioning
from elmcvx.inference.estimates import Estimate, Estimates, correlation_of
from elmcvx.inference.extending import without_unused
from elmcvx.inference.profiling import Likelihood, Maximum
from elmcvx.knowledge.expressions import Call, Expression, keys_of, minus, number
from elmcvx.knowledge.forms import LinearForm
from elmcvx.knowledge.statements import Role, Statement
from elmcvx.knowledge.term import namings_of

MOST_DOUBLINGS = 12
"""An interval whose ratio stays below its level for 4,096 standard errors has no end."""


def _maximised(analysis: Analysis) -> tuple[Likelihood, Maximum]:
    likelihood = Likelihood.of(analysis)
    if (top := likelihood.maximum()) is None:
        raise ConstraintError(
            "No positive masses on these draws meet the knowledge, so it has no likelihood. Check "
            "it, or draw more."
        )
    return likelihood, top


def likelihood_ratio(analysis: Analysis, hypothesis: Any) -> Verdict:
    analysis, claims = prepared(analysis, hypothesis)
    likelihood, top = _maximised(analysis)
    system = System(claims.statements, analysis.coordinates)
    wald = Conditioning.of(top.belief, system).solved(claims, widening=0.0)
    residuals, count = wald.varying, len(wald.varying)
    if len(wald.broken):
        return Verdict(math.inf, count + 1, 0.0)
    if not count:
        return Verdict(0.0, 0, 1.0)
    # The claims come after the knowledge in any message, which has no text for them.
    held = likelihood.maximum(tuple(replace(s, owner=-1) for s in claims.statements), top)
    ratio = math.inf if held is None else max(2 * (top.log_likelihood - held.log_likelihood), 0.0)
    covariance, dofs = likelihood.covariance(top, residuals.slopes, residuals.outside)
    way = residuals.values / (np.linalg.norm(residuals.values) or 1.0)
    calibration = way @ np.linalg.pinv(covariance, hermitian=True) @ way
    return Verdict.of(ratio * float(calibration), count, dofs)


@dataclass(frozen=True, repr=False, kw_only=True)
class Profiled(Estimate):
    """An estimate whose interval holds each value that the likelihood ratio does not reject."""

    expression: Expression
    likelihood: Likelihood
    top: Maximum
    calibration: float

    def statistic(self, value: float) -> float:
        """Return the calibrated likelihood ratio against the term's having this value."""
        gap = Call("gap", (self.expression, number(value)))
        is_linear = isinstance(self.expression, LinearForm)
        claim = Statement(-1, 0, minus(*gap.operands) if is_linear else gap, True, Role.WEIGHED)
        if (held := self.likelihood.maximum((claim,), self.top)) is None:
            return math.inf
        return max(2 * (self.top.log_likelihood - held.log_likelihood), 0.0) * self.calibration

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        if not 0 < self.std_error < math.inf:
            return super().interval(level)
        goal = float(stdtrit(min(self.dof, 1e9), (1 + fraction(level, "level")) / 2))
        low, high = (
            self._end(side * self.std_error, limit, goal)
            for side, limit in zip((-1, 1), self.limits)
        )
        return low, high

    def _end(self, unit: float, limit: float, goal: float) -> float:
        """Find where the ratio's root reaches the goal. That root is nearly linear in the value."""

        def excess(errors: float) -> float:
            return min(math.sqrt(self.statistic(self.value + errors * unit)), 2 * goal) - goal

        near, room = 0.0, (limit - self.value) / unit * (1 - 1e-9)
        for far in np.minimum(1.2 * goal * 2.0 ** np.arange(MOST_DOUBLINGS), room).tolist():
            if far > 0 and excess(far) > 0:
                return self.value + unit * float(brentq(excess, near, far, xtol=1e-6))
            if (near := far) == room:
                break
        return limit


def profiled(analysis: Analysis, term: Any) -> Any:
    """Return the value of a term at the empirical likelihood's maximum, with Owen's interval."""
    expressions, is_vector = expressions_of(term)
    keys = keys_of(*expressions)
    analysis = knowing(without_unused(analysis, keys), expressions)
    emit(doubts_of(analysis, keys)[:1])
    if any(math.isinf(analysis.point[key]) for key in keys):
        raise ConstraintError(
            "A density that is zero at every draw has no likelihood. Draw from it."
        )
    linear.linear_parts(analysis, expressions)  # It refuses a term that nothing determines.
    likelihood, top = _maximised(analysis)
    at_top = replace(
        analysis, y=top.belief.y, belief=replace(analysis.belief, loose=top.belief.loose)
    )
    values, rows, lengths = linear.linear_parts(at_top, expressions)
    slopes, outside = rows @ top.belief.response, rows @ top.belief.outside
    covariance, dofs = likelihood.covariance(top, slopes, outside)
    independent = np.square(slopes).sum(axis=1) + np.square(outside).sum(axis=1)
    each = []
    for k, usual in enumerate(linear.estimated(at_top, expressions)[0]):
        variance = float(covariance[k, k]) if usual.std_error else 0.0
        each.append(
            Profiled(
                value=float(values[k]),
                std_error=math.sqrt(max(variance, 0.0)) * float(lengths[k]),
                dof=float(dofs[k]),
                limits=usual.limits,
                expression=expressions[k],
                likelihood=likelihood,
                top=top,
                calibration=float(independent[k]) / (variance or 1.0),
            )
        )
    if not is_vector:
        return each[0]
    return Estimates(tuple(each), correlation_of(covariance), namings_of(expressions))
