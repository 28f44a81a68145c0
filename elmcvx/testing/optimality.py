"""Properties of the solution."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from elmcvx.arguments import generator
from elmcvx.arrays import Array, Name, Seed
from elmcvx.errors import ConnectivityError, quietly
from elmcvx.fits.fit import analysis_of
from elmcvx.knowledge.constraints import Linear, Measured, Sums, entries_of, means_in
from elmcvx.knowledge.terms import log_ell, mean
from elmcvx.testing.case import Case, Solve, our_solve, require, require_same, takes_a_model


@takes_a_model
def check_solvers_agree(case: Case, solvers: tuple[str, ...] = ("conic", "jacobi")) -> None:
    """Each solver finds what Newton's method finds.

    Parameters
    ----------
    case : Case or Model
        The matrix to test, with any constraints.
    solvers : tuple of str
        The solvers to compare with Newton's.

    Raises
    ------
    AssertionError
        If the property does not hold.
    """
    # Jacobi's takes neither cones nor unknowns.
    is_curved = analysis_of(case.fit()).premises.cones is not None or case.slopes is not None
    for solver in (solver for solver in solvers if solver != "jacobi" or not is_curved):
        found = analysis_of(case.fit(solver)).log_ell
        require_same(case, our_solve(case), found, f"With solver={solver!r}", 1e-5)


@takes_a_model
def check_kkt(case: Case, solver: str = "auto") -> None:
    """The solution is feasible, and the reported duals balance the gradient of D.

    The gradient is worked out here from its formula, and not taken from the solver. With raw
    constraints, or knowledge applied around the solve, the core's own residual is checked instead.

    Parameters
    ----------
    case : Case or Model
        The matrix to test, with any constraints.
    solver : str
        The solver to test.

    Raises
    ------
    AssertionError
        If the property does not hold.
    """
    fit, sampled = case.fit(solver), case.counts > 0
    analysis = analysis_of(fit)
    tolerance = 1e-5 if fit.solver == "conic" or analysis.premises.cones else 1e-7
    logs = dict(zip(case.names, analysis.log_ell))
    with np.errstate(under="ignore"):
        members = softmax((case.at(case.unknowns_in(fit)) + fit.z[:, None])[sampled], axis=0)
    force = np.zeros(len(sampled))  # The derivative of the Lagrangian in log ℓ.
    force[sampled] = case.counts[sampled] / case.counts.sum() - members.mean(axis=1)
    for report in fit.constraints:
        if isinstance(report.constraint, str):
            require(float(report.slack) > -10 * tolerance, f"{report.constraint} is broken.")
            continue
        for part, dual in zip(entries_of(report.constraint), np.ravel(report.dual)):
            if isinstance(part, Linear | Sums) and not means_in([part]):
                excess, slope = _excess(part, logs)
                equal = part.sense == "=="
                require(
                    (abs(excess) if equal else excess) < 10 * tolerance,
                    f"{part} is off by {excess}.",
                )
                require(equal or dual >= 0, f"{part} has the negative dual {dual}.")
                idle = abs(dual * excess) < 10 * tolerance or analysis.is_weighed
                require(idle, f"{part} is slack but has a dual.")
                force += dual * slope
    if (
        analysis.is_weighed
        or analysis.premises.cones
        or any(isinstance(r.constraint, str) for r in fit.constraints)
    ):
        require(fit.kkt_residual < 10 * tolerance, f"The core's residual is {fit.kkt_residual}.")
    else:
        require(np.abs(force).max() < tolerance, f"The duals leave the gradient {force}.")


def _excess(part: Linear | Sums, logs: dict[Name, float]) -> tuple[float, Array]:
    """Return by how much a constraint is broken, in logs, and the gradient of that in log ℓ."""
    sides = ([part.left], [part.right]) if isinstance(part, Linear) else (part.left, part.right)
    excess = 0.0
    slope = np.zeros(len(logs))
    values = np.nan_to_num([*logs.values()])
    for sign, forms in zip((-1, 1) if part.sense == ">=" else (1, -1), sides):
        slopes = np.array([[dict(form.terms).get(name, 0.0) for name in logs] for form in forms])
        terms = slopes @ values + [form.constant for form in forms]
        excess = excess + sign * logsumexp(terms)
        slope = slope + sign * softmax(terms) @ slopes
    return excess, slope


@takes_a_model
def check_slack_inequality(case: Case, solve: Solve = our_solve) -> None:
    """An inequality that the solution already meets changes nothing.

    Parameters
    ----------
    case : Case or Model
        The matrix to test, with any constraints.
    solve : callable, optional
        Your own ``solve(case)``, which returns log ℓ, to test in place of ours.

    Raises
    ------
    AssertionError
        If the property does not hold.
    """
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
    """Adding the constraints one at a time never lowers the minimum of D, if they are convex.

    Parameters
    ----------
    case : Case or Model
        The matrix to test, with any constraints.

    Raises
    ------
    AssertionError
        If the property does not hold.
    """
    premises = analysis_of(case.fit()).premises
    later = premises.knowledge.around
    case = replace(case, knowledge=[c for k, c in enumerate(case.knowledge) if k not in later])
    minima = [case.fit().objective]
    tolerance = 1e-6 if premises.cones else 1e-9
    for k in reversed(range(len(case.knowledge))):
        try:
            minima.insert(0, replace(case, knowledge=case.knowledge[:k]).fit().objective)
        except ConnectivityError:  # With so few constraints there is no minimum to compare.
            break
    require(
        np.all(np.diff(minima) >= -tolerance * (1 + abs(minima[0]))), f"The minima fall: {minima}."
    )


@takes_a_model
def check_masses(case: Case, rng: Seed = 0) -> None:
    """The estimate of every mean is a sum over the masses, and so is each one that is known.

    Parameters
    ----------
    case : Case or Model
        The matrix to test, with any constraints.
    rng : seed or Generator
        The source of randomness.

    Raises
    ------
    AssertionError
        If the property does not hold.
    """
    fit, values = case.fit(), generator(rng).standard_normal(case.counts.sum())
    asked = [(values, name) for name, count in zip(case.names, case.counts) if count]
    for own, name in asked + [(key.values, key.density) for key in means_in(case.knowledge)]:
        with quietly():
            found, total = fit.expectation(own, name).value, fit.masses(name) @ own
        is_same = abs(found - total) <= 1e-7 * np.abs(own).max()
        require(is_same, f"A mean under {name!r} is {found}, but its masses give {total}.")


@takes_a_model
def check_redundant_statement(case: Case, solve: Solve = our_solve, rng: Seed = 0) -> None:
    """Nothing changes if each exact statement is made twice, or a mean is said to be what it is.

    Parameters
    ----------
    case : Case or Model
        The matrix to test, with any constraints.
    solve : callable, optional
        Your own ``solve(case)``, which returns log ℓ, to test in place of ours.
    rng : seed or Generator
        The source of randomness.

    Raises
    ------
    AssertionError
        If the property does not hold.
    """
    name, values = case.names[int(case.counts.argmax())], generator(rng).random(case.counts.sum())
    repeats = [constraint for constraint in case.knowledge if not isinstance(constraint, Measured)]
    for more in (repeats, [mean(values, name) == case.fit().masses(name) @ values]):
        found = solve(replace(case, knowledge=[*case.knowledge, *more]))
        require_same(case, solve(case), found, f"With {more}")
