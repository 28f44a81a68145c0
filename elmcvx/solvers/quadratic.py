"""The small program behind one step: a quadratic model of D under the convex constraints.

Equalities are projected out. In the Cholesky factor's coordinates the inequalities make a problem
of least distance, which is solved exactly. A convex sum is replaced by its tangent, and its
curvature joins the model's, until the tangents settle.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from elmcvx.arrays import Array
from elmcvx.errors import SolverError
from elmcvx.formulation.cone_programs import Contact
from elmcvx.formulation.curves import SumBound
from elmcvx.formulation.distance import least_distance
from elmcvx.formulation.polyhedron import Polyhedron
from elmcvx.tolerances import NEGLIGIBLE

MOST_CUTS = 200
SHORT_STEP = 0.05
"""Earlier tangents keep a long step from overshooting. After a step this short they are dropped."""


@dataclass(frozen=True)
class QuadraticStep:
    """A move in x, with each inequality's multiplier, or else how it met the cones."""

    move: Array
    multipliers: Array | None = None
    contact: Contact | None = None


class Infeasible(SolverError):
    """The inequalities in ``rows`` have no common point."""

    def __init__(self, rows: Polyhedron) -> None:
        super().__init__("The inequalities leave no room for a step; try solver='conic'.")
        self.rows = rows

    def __reduce__(self) -> tuple[type, tuple[Polyhedron]]:
        return Infeasible, (self.rows,)


def pad_hessian(hessian: Array, size: int) -> Array:
    """Extend a Hessian in log ℓ with zeros, for the entries of x on which D does not depend."""
    found = np.zeros((size, size))
    found[: len(hessian), : len(hessian)] = hessian
    return found


@np.errstate(under="ignore")
def cholesky_factor(
    hessian: Array, core: Polyhedron, flat: Array, stiffness: float, ridge: float
) -> Array:
    """Return the lower Cholesky factor of a Hessian on x, within the equalities.

    It is given ``stiffness`` wherever D is exactly flat, and across the equalities.
    """
    normals, loose = core.normals, core.loose(flat)
    # With P = NᵀN, this is (I − P) H (I − P) + wall · P + stiffness · L Lᵀ, in one product.
    across = normals @ hessian
    wall = max(hessian.diagonal().max(), stiffness)
    across -= (across @ normals.T @ normals + wall * normals) / 2
    left = np.concatenate([normals, across, stiffness * loose.T])
    matrix = hessian - left.T @ np.concatenate([across, normals, -loose.T])
    for lift in (ridge, 1e-12 * stiffness, 1e-8 * stiffness, 1e-4 * stiffness):
        matrix.flat[:: len(matrix) + 1] += lift
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrix)
    raise SolverError("The curvature of D is not finite. Check the weights for absurd values.")


def model_root(hessian: Array, core: Polyhedron, flat: Array, ridge: float = 0.0) -> Array:
    """Return the factor of H + ridge for a step, which moves freely where D is flat."""
    size = hessian.trace()
    return cholesky_factor(hessian, core, flat, 1e-7 * size + 1e-12, ridge + 1e-14 * size + 1e-30)


@np.errstate(under="ignore")
def quadratic_step(gradient: Array, root: Array, x: Array, core: Polyhedron) -> QuadraticStep:
    """Minimise gᵀp + ½ ‖rootᵀp‖² while x + p stays in ``core``. All are on x."""
    move = -core.free_part(lapack.dpotrs(root.T, core.free_part(gradient))[0])
    multipliers = np.zeros(len(core.rows))
    if core.is_flat:
        return QuadraticStep(move, multipliers)
    walls = np.flatnonzero(~core.equal)
    rows, slack = core.free_part(core.rows[walls]), core.slack(x)[walls]
    slack[(slack < 0) & (slack >= -core.tolerance(x))] = 0.0
    live = np.linalg.norm(rows, axis=1) > NEGLIGIBLE
    if np.any(slack[~live] < 0):
        raise Infeasible(core)
    walls, rows, slack = walls[live], rows[live], slack[live]
    if np.all(rows @ move <= slack):
        return QuadraticStep(move, multipliers)
    scaled = solve_triangular(root, rows.T, lower=True, check_finite=False).T
    for _ in range(3):  # Later rounds mend the rounding of a long move back from a flat direction.
        if (
            found := least_distance(scaled, slack - rows @ move + 1e-15 * np.abs(move).max())
        ) is None:
            raise Infeasible(core)
        back = solve_triangular(root, found[0], trans="T", lower=True, check_finite=False)
        move = move + core.free_part(back)
        multipliers[walls] = multipliers[walls] + found[1]
        if np.all(rows @ move <= slack + 1e-12):
            break
    return QuadraticStep(move, multipliers)


@np.errstate(under="ignore")
def curved_step(
    gradient: Array,
    hessian: Array,
    x: Array,
    core: Polyhedron,
    curves: tuple[SumBound, ...],
    flat: Array,
    ridge: float = 0.0,
) -> Array:
    """Return the same move, kept under some curves too."""
    straight, owners = core, np.array([curve.owner for curve in curves])
    point, forces, cut, rounds = x, np.zeros(len(curves)), straight, 0
    for _ in range(MOST_CUTS):
        rows, bounds = map(np.array, zip(*(curve.tangent(point) for curve in curves)))
        cut, rounds = cut.cut(rows, bounds, False, owners), rounds + 1
        bent = hessian + sum(force * curve.bend(point) for force, curve in zip(forces, curves))
        slope = gradient + hessian @ (point - x) + ridge * (point - x)
        step = quadratic_step(slope, model_root(bent, cut, flat, ridge), point, cut)
        assert step.multipliers is not None
        forces = step.multipliers[len(straight.rows) :].reshape(rounds, -1).sum(axis=0)
        point, length = point + step.move, np.abs(step.move).max()
        if length <= cut.tolerance(point):
            return point - x
        if length < SHORT_STEP:
            cut, rounds = straight, 0
    raise Infeasible(cut)
