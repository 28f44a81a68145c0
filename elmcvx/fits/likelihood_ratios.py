"""Owen's likelihood ratio: twice the fall in the log empirical likelihood, as a test and an
interval.

For independent draws it is χ². Otherwise it is scaled by the sandwich, along the direction in which
the claim is broken, so that it has the same limit as Wald's statistic.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtrit

from elmcvx.arguments import fraction
from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError, emit
from elmcvx.fits import linear
from elmcvx.fits.estimating import doubts_of, expressions_of, extend_for
from elmcvx.fits.hypotheses import Verdict, read_hypothesis
from elmcvx.formulation.system import System
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.belief import Belief
from elmcvx.inference.conditioning import Conditioning
from elmcvx.inference.estimates import Estimate, Estimates, correlation_of
from elmcvx.inference.extending import without_unused
from elmcvx.inference.linearising import Parts
from elmcvx.inference.maximising import log_likelihood, maximise
from elmcvx.knowledge.expressions import Call, Expression, keys_of, minus, number
from elmcvx.knowledge.forms import LinearForm
from elmcvx.knowledge.statements import Role, Statement
from elmcvx.knowledge.term import namings_of
from elmcvx.tolerances import CONIC, NO_VARIANCE

MOST_DOUBLINGS = 12
"""An interval whose ratio stays below its level for 4,096 standard errors has no end."""


@dataclass(frozen=True, eq=False)
class Top:
    """A fit's maximum, its ``height``, and the ``belief`` that the likelihood's curvature gives."""

    analysis: Analysis
    parts: Parts
    height: float
    belief: Belief

    @classmethod
    def of(cls, analysis: Analysis) -> "Top":
        parts, step = maximise(analysis.premises, analysis.parts)
        height = log_likelihood(analysis.premises, parts, step.found)
        return cls(analysis, parts, height, step.found.conditioned.belief)

    def ratio(self, claims: tuple[Statement, ...]) -> float:
        """Return twice the fall of the maximum when some claims join the knowledge."""
        premises = self.analysis.premises
        # The claims have no place in the user's list.
        claims = tuple(replace(claim, owner=-1, role=Role.WEIGHED) for claim in claims)
        knowledge = replace(premises.knowledge, statements=premises.knowledge.statements + claims)
        premises = replace(premises, knowledge=knowledge)
        try:
            parts, step = maximise(premises, self.parts)
        except ConstraintError:
            return math.inf
        return max(2 * (self.height - log_likelihood(premises, parts, step.found)), 0.0)

    @property
    def is_chi_squared(self) -> bool:
        """Whether the likelihood is the draws' own: they are independent, with every equation."""
        are_owens = all(part.matrix.is_independent and not part.unused for part in self.parts)
        has_more_errors = self.analysis.belief.outside.shape[1] > self.belief.outside.shape[1]
        return are_owens and not has_more_errors

    def covariance(self, slopes: Array, outside: Array) -> tuple[Array, Array]:
        """Return the measured covariance of ``slopes @ g + outside @ ε``, and each entry's dof."""
        noise = self.belief.noise if self.is_chi_squared else self.analysis.belief.noise
        covariance = noise.times(slopes) @ slopes.T + outside @ outside.T
        return covariance, noise.along(slopes)[1]


def likelihood_ratio(analysis: Analysis, hypothesis: Any) -> Verdict:
    analysis, claims = read_hypothesis(analysis, hypothesis)
    top, system = Top.of(analysis), System(claims.statements, analysis.coordinates)
    wald = Conditioning.of(top.belief, system).solved(claims)
    residuals, count = wald.varying, len(wald.varying)
    if len(wald.broken):
        return Verdict(math.inf, count + 1, 0.0)
    if not count:
        return Verdict(0.0, 0, 1.0)
    covariance, dofs = top.covariance(residuals.slopes, residuals.outside)
    way = residuals.values / (np.linalg.norm(residuals.values) or 1.0)
    calibration = way @ np.linalg.pinv(covariance, hermitian=True) @ way
    return Verdict.of(top.ratio(claims.statements) * float(calibration), count, dofs)


@dataclass(frozen=True, repr=False, kw_only=True)
class Profiled(Estimate):
    """An estimate whose interval holds each value that the likelihood ratio does not reject."""

    expression: Expression
    top: Top
    calibration: float

    def statistic(self, value: float) -> float:
        """Return the calibrated likelihood ratio against the term's having this value."""
        if not self.calibration:  # No masses change the term, so its error is all from outside.
            return ((value - self.value) / self.std_error) ** 2
        gap = Call("gap", (self.expression, number(value)))
        is_linear = isinstance(self.expression, LinearForm)
        claim = Statement(-1, 0, minus(*gap.operands) if is_linear else gap, equal=True)
        return self.top.ratio((claim,)) * self.calibration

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


def profile(analysis: Analysis, term: Any) -> Any:
    """Return the fit's value of a term, with Owen's interval."""
    expressions, is_vector = expressions_of(term)
    keys = keys_of(*expressions)
    analysis = extend_for(without_unused(analysis, keys), expressions)
    emit(doubts_of(analysis, keys)[:1])
    if any(math.isinf(analysis.point[key]) for key in keys):
        raise ConstraintError(
            "A density that is zero at every draw has no likelihood. Draw from it."
        )
    _, rows, lengths = linear.linear_parts(analysis, expressions)
    top, each = Top.of(analysis), []
    curvatures = top.belief.times(rows).T
    errors, dofs = analysis.belief.errors(rows)
    for k, usual in enumerate(linear.delta_method(analysis, expressions)[0]):
        own = max(float(curvatures[k] @ rows[k]), 0.0)
        variance, dof = (own, math.inf) if top.is_chi_squared else (errors[k] ** 2, dofs[k])
        each.append(
            Profiled(
                value=usual.value,
                std_error=math.sqrt(variance) * float(lengths[k]) if usual.std_error else 0.0,
                dof=float(dof),
                limits=usual.limits,
                expression=expressions[k],
                top=top,
                calibration=own / variance if own > max(CONIC * variance, NO_VARIANCE) else 0.0,
            )
        )
    if not is_vector:
        return each[0]
    correlation = correlation_of(analysis.spread.covariance(rows))
    return Estimates(tuple(each), correlation, namings_of(expressions))
