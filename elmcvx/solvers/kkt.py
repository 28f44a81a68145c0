"""The optimality check that every solver's answer must pass."""

from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SolverError
from elmcvx.formulation.objective import Derivatives
from elmcvx.solvers.optimum import TOLERABLE, Optimum
from elmcvx.solvers.quadratic import model_root, pad_hessian, quadratic_step
from elmcvx.solvers.task import Task

UNSEEN_GAIN = 1e-14
"""A step that would lower D by g moves the answer by about √g standard errors. Any step that gains
less than this may be left untaken."""
ROUNDED_GAIN = 1e-2
"""A step that is no longer than rounding may be left untaken if it gains less than this."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """How well an optimum meets the Karush–Kuhn–Tucker conditions.

    Attributes
    ----------
    multipliers, tight : one entry for each of the optimum's planes.
    residual : the worst of stationarity, feasibility and complementary slackness, for D/n.
    distance : the length of the Newton step still to take, which a flat D cannot hide.
    """

    optimum: Optimum
    multipliers: Array
    tight: Array
    residual: float
    distance: float


@np.errstate(under="ignore")
def certify(task: Task, optimum: Optimum, here: Derivatives, may_step: bool = False) -> Certificate:
    """Recover the multipliers from the derivatives alone, whichever solver found the optimum.

    With ``may_step``, a last short Newton step is taken. It needs no pass over the draws, since its
    effect on the gradient is linear to rounding.
    """
    x, planes, gradient = optimum.x, optimum.planes, task.slope(here)
    hessian = pad_hessian(here.hessian, task.size)
    # What x breaks counts as distance below. It must not leave the step without room.
    room = planes
    if not planes.is_flat:
        room = replace(planes, bounds=planes.bounds - np.minimum(planes.slack(x), 0.0))
    step = quadratic_step(gradient, model_root(hessian, planes, task.flat), x, room)
    multipliers, move = np.array(step.multipliers), step.move
    if may_step and 0 < np.abs(move).max() < TOLERABLE:
        if task.convex.curves:  # Their planes move with x, so the step is found and checked afresh.
            x = x + task.steps(here.hessian)(x, here).move
            change = here.hessian @ (x - optimum.x)[: task.felt]
            here = replace(here, gradient=here.gradient - change)
            return certify(task, replace(optimum, x=x), here)
        x, gradient, move = x + move, gradient + hessian @ move, 0 * move
    slack, equal = planes.slack(x), planes.equal
    unbalanced = gradient + multipliers @ planes.rows
    multipliers[equal] = np.linalg.lstsq(planes.rows[equal].T, -unbalanced)[0]
    stationarity = np.abs(gradient + multipliers @ planes.rows).max()
    complementarity = np.abs(multipliers * slack)[~equal].max(initial=0.0)
    violation = planes.violation(x)
    return Certificate(
        optimum=replace(optimum, x=x),
        multipliers=multipliers,
        tight=equal | (multipliers > 0) | (slack <= 10 * planes.tolerance(x)),
        residual=float(max(stationarity, complementarity, violation)),
        distance=float(max(np.abs(move).max(), violation)),
    )


def require_converged(certificate: Certificate, here: Derivatives, n: int) -> None:
    optimum, distance = certificate.optimum, certificate.distance
    gain = n * certificate.residual * distance
    allowed = ROUNDED_GAIN if distance <= 100 * here.rounding else UNSEEN_GAIN
    if not (distance <= optimum.accuracy or gain < allowed):
        raise SolverError(
            f"The {optimum.solver} solver stopped {distance:.1g} from the optimum, with KKT "
            f"residual {certificate.residual:.1g}. Try another solver, and check that the "
            "densities overlap."
        )
