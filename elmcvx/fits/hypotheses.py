"""A test of equalities: how far, in standard errors, the fit would have to move to meet them.

That is Wald's test, with the sandwich covariance, so it holds for chains too. It is taken at the
nearest point that meets the equalities, so it does not depend on how they are spelt.
"""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import fdtrc

from elmcvx.errors import ConstraintError
from elmcvx.fits.estimating import NO_SCALE, knowing
from elmcvx.formulation.system import System
from elmcvx.inference import requirements
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.conditioning import Conditioning
from elmcvx.knowledge.constraints import as_list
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

    def __repr__(self) -> str:
        return f"χ² = {self.statistic:.3g} on {self.dof} dof, p = {self.p_value:.2g}"


def claims_of(analysis: Analysis, hypothesis: Any) -> Knowledge:
    """Return the equalities to be tested."""
    if not (given := as_list(hypothesis)):
        raise ConstraintError("Give equalities to test, built with ell(), log_ell() or mean().")
    variables = (v for c in given if isinstance(c, cp.Constraint) for v in c.variables())
    model: Any = next((v.model for v in variables if hasattr(v, "model")), None)
    claims = sort(
        given, Densities(analysis.names, analysis.premises.samples.counts, lambda: model)
    )[0]
    # What a variable's sign or bounds imply is no claim of the user's.
    statements = tuple(statement for statement in claims.statements if statement.entry >= 0)
    if claims.curved or not (statements and all(statement.equal for statement in statements)):
        raise ConstraintError("Only equalities can be tested. For a bound, read the interval.")
    return replace(claims, statements=statements)


def wald(analysis: Analysis, hypothesis: Any) -> Verdict:
    claims = claims_of(analysis, hypothesis)
    statements = claims.statements
    residuals = tuple(statement.residual for statement in statements)
    analysis = knowing(analysis, residuals)
    requirements.seen(analysis.premises, analysis.unseen, claims)
    belief = analysis.belief
    system = System(statements, analysis.coordinates)
    if np.abs(system.at(belief.y).rows @ belief.loose).max(initial=0.0) > DISTINCT:
        raise ConstraintError(NO_SCALE)
    found = Conditioning.of(belief, system).solved(claims, widening=0.0)
    count, varying = len(found.varying), found.varying
    if len(found.broken):  # What the fit already fixes has nothing left to test, unless it differs.
        return Verdict(np.inf, count + 1, 0.0)
    if not count:
        return Verdict(0.0, 0, 1.0)
    # Each whitened residual has variance 1 by the sandwich; the fit's own errors allow for more.
    variances, dofs = belief.variances_of(varying.slopes, varying.outside)
    statistic = float(np.sum(varying.values**2 / variances))
    dof = count / float(np.sum(1 / dofs))
    left = max(dof - count + 1, 1.0)  # Hotelling's T².
    chance = fdtrc(count, left, statistic * left / (count * max(dof, left)))
    return Verdict(statistic, count, float(chance))
