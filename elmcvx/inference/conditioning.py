"""Conditioning on equations r(y) = 0, with Jacobian A and errors of covariance R.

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
from elmcvx.formulation.system import System, Tangents, Undefined
from elmcvx.inference.belief import Belief, Residuals
from elmcvx.knowledge.sorting import Knowledge
from elmcvx.tolerances import DISTINCT, FEASIBLE

MOST_RELINEARISATIONS = 200
"""The most times that curved equations are linearised again, each time at the last answer."""
UNDAMPED = 12
"""The number of full steps, after which the steps are damped."""

LARGEST_ERROR = 1e100
"""A measurement with this error already says nothing, and a larger one's square would overflow."""


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A belief, and the whitened residuals that it met: ``varying`` ones, and ``broken`` ones."""

    belief: Belief
    varying: Residuals
    broken: Residuals


def regress(belief: Belief, residuals: Residuals) -> Conditioned:
    """Condition on residuals that no loose direction changes.

    Once they are whitened, A Σ Aᵀ + R is the identity, and K is their covariance with y.
    """
    varying, broken = residuals.whitened(belief.noise)
    if len(varying):
        gain = belief.covariance_with(varying)
        belief = replace(belief.less(gain, varying), used=(*belief.used, varying))
    return Conditioned(belief=belief, varying=varying, broken=broken)


def fix_loose(belief: Belief, rows: Array, values: Array, errors: Array | None = None) -> Belief:
    """Move along the loose directions until these equations hold, which tests nothing."""
    if not len(rows):
        return belief
    slopes = rows @ belief.loose
    gain = belief.loose @ np.linalg.pinv(slopes)
    moved = belief.less(gain, belief.residuals(rows, values, errors))
    return replace(moved, loose=belief.loose @ null_space(slopes))


def unit_errors(root: Array, planes: Tangents) -> Array:
    """Return a root of R for the statements' unit rows, given one in their own units."""
    with np.errstate(over="ignore"):
        return (root / planes.lengths[:, None]).clip(-LARGEST_ERROR, LARGEST_ERROR)


@dataclass(frozen=True, eq=False)
class Conditioning:
    """A belief, and a system of equations to condition it on.

    Attributes
    ----------
    root : a root of R, with a column for each of the belief's outside errors.
    fixing, others : the equations that are spent on fixing loose directions, and the rest.
    """

    prior: Belief
    equations: System
    root: Array
    fixing: Array
    others: Array

    @classmethod
    def of(cls, prior: Belief, equations: System) -> "Conditioning":
        root = np.pad(equations.errors, ((0, 0), (prior.outside.shape[1], 0)))
        outside = np.pad(prior.outside, ((0, 0), (0, equations.errors.shape[1])))
        # The most exact come first, since the others can then still be weighed against the draws.
        is_curved = [not statement.is_linear for statement in equations.statements]
        order = np.lexsort((is_curved, np.abs(root).max(axis=1, initial=0.0)))
        fixing = independent_rows(equations.at(prior.y).rows @ prior.loose, order, DISTINCT)
        return cls(
            prior=replace(prior, outside=outside),
            equations=equations,
            root=root,
            fixing=fixing,
            others=np.delete(np.arange(len(order)), fixing),
        )

    def _fix_on(self, planes: Tangents) -> Belief:
        rows, errors = self.fixing, unit_errors(self.root, planes)
        return fix_loose(
            self.prior, planes.rows[rows], -planes.slack(self.prior.y)[rows], errors[rows]
        )

    def at(self, point: Array) -> Conditioned:
        """Condition on the equations' tangents at a point."""
        planes, rows = self.equations.at(point), self.others
        belief, errors = self._fix_on(planes), unit_errors(self.root, planes)
        residuals = belief.residuals(planes.rows[rows], -planes.slack(belief.y)[rows], errors[rows])
        return regress(belief, residuals)

    def solved(self, knowledge: Knowledge) -> Conditioned:
        """Condition on the tangents at the answer, which is found by repetition.

        The answer is then the nearest y that meets the equations, however they were spelt.
        """
        equations = self.equations
        if equations.is_linear:
            return self.at(self.prior.y)
        # First find the scale, without which the other tangents would be taken in the wrong place.
        point, is_settled = fixed_point(
            lambda y: self._fix_on(equations.at(y)).y, self.prior.y, equations
        )
        left_over = np.abs(equations.at(point).slack(point)[self.fixing]).max(initial=0.0)
        if not is_settled or left_over > DISTINCT * (1 + np.abs(point).max()):
            owners = [equations.statements[row].owner for row in self.fixing]
            raise ConstraintError(
                f"No constants were found for {knowledge.describe(owners)} together with the other "
                "constraints. Correct or remove one."
            )
        if len(self.others):
            point = fixed_point(lambda y: self.at(y).belief.y, point, equations)[0]
        return self.at(point)


def fixed_point(
    step: Callable[[Array], Array], point: Array, system: System, tolerance: float = FEASIBLE / 10
) -> tuple[Array, bool]:
    """Return a point that ``step`` leaves where it is, and whether one was found."""
    length, last = 1.0, np.zeros_like(point)
    for attempt in range(MOST_RELINEARISATIONS):
        move = step(point) - point
        if not np.abs(move).max() < 1e12:
            break
        if np.abs(move).max() <= tolerance + 1e-14 * np.abs(point).max():
            return point + move, True
        length, last = (1.0 if attempt < UNDAMPED else aitken_length(length, last, move)), move
        while not _is_defined(system, point + length * move):
            length /= 2
        point = point + length * move
    return point, False


def aitken_length(length: float, last: Array, step: Array) -> float:
    """Return the share of a step to take, by Aitken's relaxation.

    Tangents ignore a statement's curvature, so whole steps can swing from side to side. If a share
    ``length`` of the ``last`` step changed it to ``step``, then the secant says which would end it.
    """
    change = last - step
    secant = length * float(last @ change) / max(float(change @ change), 1e-300)
    return min(secant, 1.0) if secant > 0 else 1.0


def _is_defined(equations: System, y: Array) -> bool:
    try:
        equations.at(y)
    except Undefined:
        return False
    return True
