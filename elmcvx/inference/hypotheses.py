"""A test of equalities: Wald's, with the sandwich covariance, so that it holds for chains too."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import fdtrc

from elmcvx.errors import ConstraintError
from elmcvx.formulation.compiling import compile_program
from elmcvx.formulation.knowledge.constraints import Constraint, as_list, means_in
from elmcvx.formulation.observed import observed
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.bootstrap import NO_SCALE
from elmcvx.inference.deferred import require_seen
from elmcvx.inference.linearising import extended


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


def wald(analysis: Analysis, hypothesis: Any) -> Verdict:
    given = as_list(hypothesis)
    if not given or not all(isinstance(c, Constraint) for c in given):
        raise ConstraintError("Give equalities to test, built with ell(), log_ell() or mean().")
    given, matrix = tuple(c.now() for c in given), analysis.matrix
    if new := [key for key in means_in(given) if key not in [o.key for o in matrix.observed]]:
        matrix = replace(
            matrix, observed=(*matrix.observed, *(observed(matrix, k, {}) for k in new))
        )
        analysis = extended(analysis, matrix)
    program = compile_program(given, matrix, None)
    require_seen(program, matrix, analysis.unseen)
    mine = program.linear.owners >= 0
    if not program.linear.equal.all():
        raise ConstraintError("Only equalities can be tested. For a bound, read the interval.")
    if not analysis.has_scale and np.abs(program.linear.rows[mine, -1]).max() > 1e-9:
        raise ConstraintError(NO_SCALE)
    program = program.at(analysis.released)
    rows, residuals = program.linear.rows[mine], program.linear.slack(analysis.released)[mine]
    slopes, own = rows @ analysis.response, (program.errors / program.lengths)[mine] ** 2
    covariance = slopes @ analysis.noise.total @ slopes.T + np.diag(own)
    # Directions that the fit already fixes, or that repeat others, have nothing left to test.
    scales = (
        np.sqrt(
            np.abs(rows) @ np.square(analysis.raw_response) @ analysis.noise.total.diagonal() + own
        )
        + 1e-30
    )
    sizes, ways = np.linalg.eigh(covariance / np.outer(scales, scales))
    free, ways = sizes > 1e-13, ways.T / scales
    fixed = ways[~free] / np.linalg.norm(ways[~free], axis=1, keepdims=True)
    count = int(free.sum())
    if np.any(np.abs(fixed @ residuals) > 1e-6) and not program.curves[1:]:
        return Verdict(np.inf, count + 1, 0.0)
    if not count:
        return Verdict(0.0, 0, 1.0)
    errors, dofs = analysis.released_errors(ways[free] @ rows)
    statistic = float(
        np.sum(np.square(ways[free] @ residuals) / (errors**2 + np.square(ways[free]) @ own))
    )
    dof = count / float(np.sum(1 / dofs))
    left = max(dof - count + 1, 1.0)  # Hotelling's T².
    return Verdict(
        statistic, count, float(fdtrc(count, left, statistic * left / (count * max(dof, left))))
    )
