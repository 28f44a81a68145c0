"""The optimality check that every solver's answer must pass."""

from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.objective import Derivatives
from elmcvx.solvers.descent import Task
from elmcvx.solvers.quadratic import Step, model_root, quadratic_step, with_scale


@dataclass(frozen=True)
class Certificate:
    """How well x meets the Karush–Kuhn–Tucker conditions.

    Attributes
    ----------
    multipliers, tight : one entry for each core row.
    residual : the worst of stationarity, feasibility and complementary slackness, for D/n.
    distance : the length of the Newton ``step`` still to take, which a flat D cannot hide.
    """

    multipliers: Array
    tight: Array
    residual: float
    distance: float
    step: Step


def certify(task: Task, x: Array, here: Derivatives, step: Step | None = None) -> Certificate:
    """Recover the multipliers at x from the derivatives alone, whichever solver found it."""
    core = task.program.core
    gradient, slack = with_scale(here.gradient), core.slack(x)
    # What x breaks counts as distance below. It must not leave the step without room.
    room = replace(core, bounds=core.bounds - np.minimum(slack, 0.0))
    if step is None:
        root = model_root(with_scale(here.hessian), core, task.graph.flat)
        step = quadratic_step(gradient, root, x, room)
    multipliers = step.multipliers.copy()
    with np.errstate(under="ignore"):
        unbalanced = gradient + multipliers @ core.rows
        multipliers[core.equal] = np.linalg.lstsq(core.rows[core.equal].T, -unbalanced)[0]
        residual = max(
            np.abs(gradient + multipliers @ core.rows).max(),
            np.abs(multipliers * slack)[~core.equal].max(initial=0.0),
            core.violation(x),
        )
    tight = core.equal | (multipliers > 0) | (slack <= 10 * core.tolerance(x))
    distance = max(np.abs(step.move).max(), core.violation(x))
    return Certificate(multipliers, tight, float(residual), float(distance), step)
