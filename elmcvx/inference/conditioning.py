"""Stage 7: conditioning on equations r(y) = 0, with Jacobian A and errors of covariance R.

    y ← y − K r,    K = Σ Aᵀ (A Σ Aᵀ + R)⁻¹.

Control variates, sums, means, measurements, tests and networks are all this one formula. Along a
loose direction Σ is infinite, and K's limit there is to move until enough of the equations hold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.formulation.polyhedron import independent_rows, null_space
from elmcvx.formulation.system import System, Undefined
from elmcvx.inference.belief import Belief, Residuals
from elmcvx.knowledge.sorting import Knowledge
from elmcvx.knowledge.statements import Role
from elmcvx.tolerances import DISTINCT, FEASIBLE

PLAUSIBLE = 5.0
"""A residual of more standard errors than this is not noise that the sample has measured."""

MOST_TANGENTS, UNDAMPED = 200, 12
"""Curved equations are linearised again at each answer. After the first few, by half steps."""

LARGEST_ERROR = 1e100
"""A measurement with this error already says nothing, and a larger one's square would overflow."""


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A belief, and the whitened residuals that it met: ``varying`` ones, and ``broken`` ones."""

    belief: Belief
    varying: Residuals
    broken: Residuals


def regressed(belief: Belief, residuals: Residuals, widening: float | None = None) -> Conditioned:
    """Condition on residuals that no loose direction changes.

    Once they are whitened, A Σ Aᵀ + R is the identity, and K is their covariance with y. The noise
    is first widened, by default as far as the residuals call for.
    """
    varying, broken = residuals.whitened(belief.noise)
    used = varying
    if widening := unexplained(varying, broken) if widening is None else widening:
        belief = replace(belief, noise=belief.noise.widened(widening))
        used = residuals.whitened(belief.noise)[0]
    if len(used):
        belief = replace(belief.less(belief.covariance_with(used), used), used=(*belief.used, used))
    return Conditioned(belief=belief, varying=varying, broken=broken)


def unexplained(*whitened: Residuals) -> float:
    """Return how much noise in each feature would explain any residual that is implausible.

    Two densities may differ mainly where no draw has been. Their difference then has a tiny
    measured variance and a real residual, and a regression would extrapolate from it without bound.
    """
    values = np.concatenate([own.values for own in whitened])
    if np.linalg.norm(values) <= PLAUSIBLE:
        return 0.0
    ways, sizes, _ = np.linalg.svd(np.vstack([own.slopes for own in whitened]), full_matrices=False)
    distances = np.abs(values @ ways)
    # A measurement that is far off is more likely wrong itself, and says nothing of the draws.
    is_exact = np.square(ways.T @ np.vstack([own.outside for own in whitened])).sum(axis=1) < 0.01
    # Features are near 1, so what would need more noise than that is a plain contradiction.
    chosen = is_exact & (distances > PLAUSIBLE) & (distances < sizes)
    return float((distances[chosen] / sizes[chosen]).max(initial=0.0))


def fixed(belief: Belief, rows: Array, values: Array, errors: Array | None = None) -> Belief:
    """Move along the loose directions until these equations hold, which tests nothing."""
    if not len(rows):
        return belief
    slopes = rows @ belief.loose
    gain = belief.loose @ np.linalg.pinv(slopes)
    moved = belief.less(gain, belief.residuals(rows, values, errors))
    return replace(moved, loose=belief.loose @ null_space(slopes))


def conditioned(
    prior: Belief,
    equations: System,
    knowledge: Knowledge,
    only_fix: bool = False,
    widening: float | None = None,
) -> Conditioned:
    """Condition on a system of equations, or with ``only_fix`` on those that fix what is loose.

    A curved equation is replaced by its tangent at the answer, which is found by repetition. The
    answer is then the nearest y that meets the equations, however they were spelt.
    """
    root = np.pad(equations.errors, ((0, 0), (prior.outside.shape[1], 0)))
    prior = replace(prior, outside=np.pad(prior.outside, ((0, 0), (0, equations.errors.shape[1]))))
    # The most exact come first, since the others can then still be weighed against the draws.
    is_weighed = [statement.role is Role.WEIGHED for statement in equations.statements]
    order = np.lexsort((is_weighed, np.abs(root).max(axis=1, initial=0.0)))
    fixing = independent_rows(equations.at(prior.y).rows @ prior.loose, order, DISTINCT)
    others = np.zeros(0, int) if only_fix else np.delete(np.arange(len(order)), fixing)

    def linearised_at(point: Array, rest: Array, widening: float | None) -> Conditioned:
        planes = equations.at(point)
        with np.errstate(over="ignore"):
            errors = (root / planes.lengths[:, None]).clip(-LARGEST_ERROR, LARGEST_ERROR)
        belief = fixed(prior, planes.rows[fixing], -planes.slack(prior.y)[fixing], errors[fixing])
        residuals = belief.residuals(planes.rows[rest], -planes.slack(belief.y)[rest], errors[rest])
        return regressed(belief, residuals, widening)

    if equations.is_linear:
        return linearised_at(prior.y, others, widening)
    # First find the scale, without which the other tangents would be taken in the wrong place.
    point, is_settled = _repeated(lambda y: linearised_at(y, others[:0], 0.0), prior.y, equations)
    left_over = np.abs(equations.at(point).slack(point)[fixing]).max(initial=0.0)
    if not is_settled or left_over > DISTINCT * (1 + np.abs(point).max()):
        owners = [equations.statements[row].owner for row in fixing]
        raise ConstraintError(
            f"No constants were found for {knowledge.describe(owners)} together with the other "
            "constraints. Correct or remove one."
        )
    if len(others):
        if widening is None:
            first = linearised_at(point, others, 0.0)
            widening = unexplained(first.varying, first.broken)
        point = _repeated(lambda y: linearised_at(y, others, widening), point, equations)[0]
    return linearised_at(point, others, widening)


def _repeated(
    step: Callable[[Array], Conditioned], point: Array, equations: System
) -> tuple[Array, bool]:
    """Return a point that ``step`` leaves where it is, and whether one was found."""
    for attempt in range(MOST_TANGENTS):
        move = step(point).belief.y - point
        if not np.abs(move).max() < 1e12:
            break
        if np.abs(move).max() <= FEASIBLE / 10 + 1e-14 * np.abs(point).max():
            return point + move, True
        move *= 1.0 if attempt < UNDAMPED else 0.5
        while not _is_defined(equations, point + move):
            move /= 2
        point = point + move
    return point, False


def _is_defined(equations: System, y: Array) -> bool:
    try:
        equations.at(y)
    except Undefined:
        return False
    return True
