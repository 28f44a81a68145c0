"""Properties of the solution."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from elmcvx.errors import ConnectivityError
from elmcvx.formulation.constraints import Relation
from elmcvx.formulation.terms import log_ell
from elmcvx.testing.case import Case, Solve, our_solve, require, require_same, takes_a_model


@takes_a_model
def check_solvers_agree(case: Case, solvers: tuple[str, ...] = ("conic", "jacobi")) -> None:
    """Each solver finds what Newton's method finds."""
    for solver in solvers:
        found = case.fit(solver).analysis.log_ell
        require_same(case, our_solve(case), found, f"With solver={solver!r}", 1e-5)


@takes_a_model
def check_kkt(case: Case, solver: str = "auto") -> None:
    """The solution is feasible, and the reported duals balance the gradient of D.

    The gradient is worked out here from its formula, and not taken from the solver.
    """
    fit, sampled = case.fit(solver), case.counts > 0
    logs, tolerance = (
        dict(zip(case.names, fit.analysis.log_ell)),
        1e-5 if solver == "conic" else 1e-7,
    )
    with np.errstate(under="ignore"):
        members = softmax((case.log_weights + fit.z[:, None])[sampled], axis=0)
    force = np.zeros(len(sampled))  # The derivative of the Lagrangian in log ℓ.
    force[sampled] = case.counts[sampled] / case.counts.sum() - members.mean(axis=1)
    for report in fit.constraints:
        if not isinstance(constraint := report.constraint, Relation):
            continue
        form, sign = constraint.difference, -1.0 if constraint.sense == ">=" else 1.0
        excess = sign * (form.constant + sum(size * logs[name] for name, size in form.terms))
        equal = constraint.sense == "=="
        require(
            (abs(excess) if equal else excess) < 10 * tolerance, f"{constraint} is off by {excess}."
        )
        require(equal or report.dual >= 0, f"{constraint} has the negative dual {report.dual}.")
        require(
            abs(report.dual * excess) < 10 * tolerance, f"{constraint} is slack but has a dual."
        )
        force += (
            sign * report.dual * np.array([dict(form.terms).get(name, 0.0) for name in case.names])
        )
    require(np.abs(force).max() < tolerance, f"The duals leave the gradient {force}.")


@takes_a_model
def check_slack_inequality(case: Case, solve: Solve = our_solve) -> None:
    """An inequality that the solution already meets changes nothing."""
    first, last = np.flatnonzero(case.counts)[[0, -1]]
    before = np.asarray(solve(case))
    slack = (
        log_ell(case.names[first]) - log_ell(case.names[last])
        <= before[first] - before[last] + 0.01
    )
    require_same(
        case, before, solve(replace(case, knowledge=[*case.knowledge, slack])), f"With {slack}"
    )


@takes_a_model
def check_added_constraints(case: Case) -> None:
    """Adding the constraints one at a time never lowers the minimum of D."""
    minima = [case.fit().objective]
    for k in reversed(range(len(case.knowledge))):
        try:
            minima.insert(0, replace(case, knowledge=case.knowledge[:k]).fit().objective)
        except ConnectivityError:  # With so few constraints there is no minimum to compare.
            break
    require(np.all(np.diff(minima) >= -1e-9 * (1 + abs(minima[0]))), f"The minima fall: {minima}.")
