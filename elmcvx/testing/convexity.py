"""Properties of the objective D."""

import numpy as np
from scipy.special import logsumexp

from elmcvx.arguments import generator
from elmcvx.arrays import Array, Seed
from elmcvx.errors import quietly
from elmcvx.formulation.joint import joint_derivatives
from elmcvx.formulation.objective import Derivatives, derivatives
from elmcvx.model import sample_of
from elmcvx.sample.tiles import Tiles
from elmcvx.testing.case import Case, Objective, our_objective, require, takes_a_model


def _close(one: float, other: float) -> bool:
    return abs(one - other) <= 1e-9 * (1 + abs(one))


@takes_a_model
def check_convex(case: Case, objective: Objective = our_objective, rng: Seed = 0) -> None:
    """D lies on or below its chords, jointly in z and any unknowns.

    Parameters
    ----------
    case : Case or Model
        The matrix to test, with any constraints.
    objective : callable, optional
        Your own ``objective(case, z)``, which returns D(z) / n, to test in place of ours.
    rng : seed or Generator
        The source of randomness.

    Raises
    ------
    AssertionError
        If the property does not hold.
    """
    random = generator(rng)
    a, b = case.random_z(random), case.random_z(random)
    for t in (0.1, 0.5, 0.8):
        chord = t * objective(case, a) + (1 - t) * objective(case, b)
        value = objective(case, t * a + (1 - t) * b)
        require(value <= chord or _close(value, chord), f"D is not convex: {value} > {chord}.")


@takes_a_model
def check_shift_invariant(case: Case, objective: Objective = our_objective, rng: Seed = 0) -> None:
    """Adding one number to every z leaves D unchanged.

    Parameters
    ----------
    case : Case or Model
        The matrix to test, with any constraints.
    objective : callable, optional
        Your own ``objective(case, z)``, which returns D(z) / n, to test in place of ours.
    rng : seed or Generator
        The source of randomness.

    Raises
    ------
    AssertionError
        If the property does not hold.
    """
    random = generator(rng)
    z, shift = case.random_z(random), random.uniform(1, 20)
    is_z = np.arange(len(z)) < np.count_nonzero(case.counts)
    before, after = objective(case, z), objective(case, z + shift * is_z)
    require(
        _close(before, after),
        f"Shifting z by {shift:.3g} moved D from {before:.6g} to {after:.6g}.",
    )


@takes_a_model
def check_derivatives(case: Case, objective: Objective = our_objective, rng: Seed = 0) -> None:
    """The gradient and Hessian that Newton's method uses match finite differences of D.

    Parameters
    ----------
    case : Case or Model
        The matrix to test, with any constraints.
    objective : callable, optional
        Your own ``objective(case, z)``, which returns D(z) / n, to test in place of ours.
    rng : seed or Generator
        The source of randomness.

    Raises
    ------
    AssertionError
        If the property does not hold.
    """
    z = case.random_z(generator(rng))
    matrix, s, h = sample_of(case.model()).matrix, np.count_nonzero(case.counts), 1e-4
    order = np.append(range(s), s + case.order)
    # Newton's method works in z and in minus the unknowns, each in a unit of its own.
    axes = (np.eye(len(z))[order].T * np.append(np.ones(s), -matrix.units)).T[: s + matrix.fitted]

    def ours(z: Array) -> Derivatives:
        there = matrix.at(z[order][s:] / matrix.units)
        return (
            joint_derivatives(there, z[:s]) if matrix.fitted else derivatives(Tiles(there), z[:s])
        )

    here, steps = ours(z), h * axes
    gradient = [(objective(case, z + e) - objective(case, z - e)) / (2 * h) for e in steps]
    ends = [[ours(z + sign * e).gradient for e in steps] for sign in (1, -1)]
    hessian = np.subtract(ends[0], ends[1]) / (2 * h)
    allowed = 1e-7 + 10 * here.rounding / h
    require(np.abs(here.gradient - gradient).max() < allowed, f"The gradient is not {gradient}.")
    require(np.abs(here.hessian - hessian).max() < allowed, f"The Hessian is not {hessian}.")


@takes_a_model
def check_cvxpy_objective(case: Case, rng: Seed = 0) -> None:
    """The CVXPY problem is DCP, and its objective equals the formula written in plain NumPy.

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
    model, sampled = case.model(), case.counts > 0
    z = np.zeros(len(sampled))
    z[sampled], unknowns = np.split(case.random_z(generator(rng)), [sampled.sum()])
    log_weights = case.at(unknowns)
    with np.errstate(under="ignore"):
        total = logsumexp((log_weights + z[:, None])[sampled], axis=0).sum()
    if case.slopes is not None:
        total -= log_weights[np.repeat(range(len(z)), case.counts), range(case.counts.sum())].sum()
    plain = (total - case.counts @ z) / case.counts.sum()
    with quietly():  # What the problem leaves out is of no concern here.
        require(model.problem(case.knowledge).is_dcp(), "The problem is not DCP.")
    variables = [model.z, *(case.unknowns.variables() if len(unknowns) else ())]
    before, entries = [variable.value for variable in variables], iter(np.append(z, unknowns))
    for variable in variables:
        own = np.fromiter(entries, float, variable.size).reshape(variable.shape, order="F")
        variable.value = own
    found = model.objective.value
    for variable, value in zip(variables, before):
        variable.value = value
    require(_close(plain, found), f"CVXPY gives {found}, not {plain}.")
