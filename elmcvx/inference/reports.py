"""What became of each constraint."""

from dataclasses import dataclass

import numpy as np

from elmcvx.formulation.constraints import Constraint
from elmcvx.inference.analysis import Analysis


@dataclass(frozen=True)
class ConstraintReport:
    """One constraint at the solution.

    Attributes
    ----------
    constraint : Constraint, or the text of a raw CVXPY constraint.
    slack : float
        The distance to the bound in log ℓ; for a vector constraint, the least.
    dual : float
        The Lagrange multiplier for the objective D/n, with CVXPY's sign; for a vector constraint,
        the largest. It is 0 for a constraint on an unsampled density, which D does not see.
    active : bool
        Whether the constraint holds with equality.
    """

    constraint: Constraint | str
    slack: float
    dual: float
    active: bool

    @property
    def label(self) -> str | None:
        return getattr(self.constraint, "label", None)


def report_constraints(analysis: Analysis) -> tuple[ConstraintReport, ...]:
    """Return a report for each of the user's constraints, in their order."""
    optimum, program = analysis.optimum, analysis.optimum.task.program
    linear, duals = program.linear, np.zeros(len(program.lengths))
    duals[~program.deferred] = analysis.certificate.multipliers
    duals /= program.lengths
    duals[np.abs(duals) < 1e-13] = 0.0
    slacks = linear.slack(analysis.y)
    near = 10 * linear.tolerance(analysis.y) + (optimum.solver == "conic") * 1e-6
    reports = []
    for owner, constraint in enumerate(program.given):
        if owner in optimum.curved:
            slack, dual, active = optimum.curved[owner]
        else:
            mine = np.flatnonzero(linear.owners == owner)
            slack = float((slacks * program.lengths)[mine].min())
            dual = float(duals[mine][np.abs(duals[mine]).argmax()])
            pressed = dual != 0 and not analysis.control_variates
            active = bool(slacks[mine].min() <= near or pressed)
        reports.append(ConstraintReport(constraint, slack, dual, active))
    return tuple(reports)
