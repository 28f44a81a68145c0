"""A test of equalities: how far, in standard errors, the fit would have to move to meet them.

That is Wald's test, with the sandwich covariance, so it holds for chains too. It is taken at the
nearest point that meets the equalities, so it does not depend on how they are spelt.
"""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import chdtrc, fdtrc

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.fits.estimating import extend_for
from elmcvx.fits.linear import NO_SCALE
from elmcvx.formulation.system import System
from elmcvx.inference import requirements
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.conditioning import Conditioning
from elmcvx.knowledge.constraints import as_list, expressions_in
from elmcvx.knowledge.raw import model_of
from elmcvx.knowledge.sorting import Densities, Knowledge, sort
from elmcvx.tolerances import DISTINCT


@dataclass(frozen=True, repr=False)
class Verdict:
    """``statistic`` is near chi-squared with ``dof`` degrees of freedom if the equalities hold.

    ``p_value`` also allows for the error of the covariance, which matters with few chains.
    """

    statistic: float
    dof: int
    p_value: float

    @classmethod
    def of(cls, statistic: float, count: int, dofs: Array) -> "Verdict":
        """Take the p-value from Hotelling's T², given the dof of each of ``count`` variances."""
        dof = count / max(float(np.sum(1 / dofs)), 1e-12)
        left = max(dof - count + 1, 1.0)
        if dof > 1e8:
            return cls(statistic, count, float(chdtrc(count, statistic)))
        return cls(
            statistic, count, float(fdtrc(count, left, statistic * left / (count * max(dof, left))))
        )

    def __repr__(self) -> str:
        return f"χ² = {self.statistic:.3g} on {self.dof} dof, p = {self.p_value:.2g}"


def read_hypothesis(analysis: Analysis, hypothesis: Any) -> tuple[Analysis, Knowledge]:
    """Return an analysis that has every unknown of some equalities, and those equalities."""
    if not (given := as_list(hypothesis)):
        raise ConstraintError("Give equalities to test, built with ell(), log_ell() or mean().")
    analysis = extend_for(analysis, expressions_in(*given))
    model: Any = model_of(*(c for c in given if isinstance(c, cp.Constraint)))
    claims = sort(given, Densities(analysis.names, analysis.premises.samples.counts, lambda: model))
    # What a variable's sign or bounds imply is no claim of the user's.
    statements = tuple(statement for statement in claims.statements if statement.entry >= 0)
    if claims.curved or not (statements and all(statement.equal for statement in statements)):
        raise ConstraintError("Only equalities can be tested. For a bound, read the interval.")
    claims = replace(claims, statements=statements)
    analysis = extend_for(analysis, tuple(statement.residual for statement in statements))
    requirements.require_seen(analysis.premises, analysis.unseen, claims)
    rows = System(statements, analysis.coordinates).at(analysis.belief.y).rows
    if np.abs(rows @ analysis.belief.loose).max(initial=0.0) > DISTINCT:
        raise ConstraintError(NO_SCALE)
    return analysis, claims


def wald(analysis: Analysis, hypothesis: Any) -> Verdict:
    analysis, claims = read_hypothesis(analysis, hypothesis)
    belief, system = analysis.belief, System(claims.statements, analysis.coordinates)
    found = Conditioning.of(belief, system).solved(claims)
    count, varying = len(found.varying), found.varying
    if len(found.broken):  # What the fit already fixes has nothing left to test, unless it differs.
        return Verdict(np.inf, count + 1, 0.0)
    if not count:
        return Verdict(0.0, 0, 1.0)
    # Each whitened residual has variance 1 by the sandwich; the fit's own errors allow for more.
    variances, dofs = belief.variances_of(varying.slopes, varying.outside)
    return Verdict.of(float(np.sum(varying.values**2 / variances)), count, dofs)
