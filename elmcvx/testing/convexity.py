"""Properties of the objective D."""

import numpy as np
from scipy.special import logsumexp

from elmcvx.arguments import generator
from elmcvx.arrays import Seed
from elmcvx.errors import quietly
from elmcvx.formulation.objective import derivatives
from elmcvx.model import sample_of
from elmcvx.sample.tiles import Tiles
from elmcvx.testing.case import Case, Objective, our_objective, require, takes_a_model


def _close(one: float, other: float) -> bool:
    return abs(one - other) <= 1e-9 * (1 + abs(one))


@takes_a_model
def check_convex(case: Case, objective: Objective = our_objective, rng: Seed = 0) -> None:
    """D lies on or below its chords.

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
    before, after = objective(case, z), objective(case, z + shift)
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
    tiles = Tiles(sample_of(case.model()).matrix)
    h = 1e-4
    here, steps = derivatives(tiles, z), h * np.eye(len(z))
    gradient = [(objective(case, z + e) - objective(case, z - e)) / (2 * h) for e in steps]
    ends = [[derivatives(tiles, z + sign * e).gradient for e in steps] for sign in (1, -1)]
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
    z[sampled] = case.random_z(generator(rng))
    with np.errstate(under="ignore"):
        total = logsumexp((case.log_weights + z[:, None])[sampled], axis=0).sum()
    plain = (total - case.counts @ z) / case.counts.sum()
    model.z.value = z
    with quietly():  # What the problem leaves out is of no concern here.
        require(model.problem(case.knowledge).is_dcp(), "The problem is not DCP.")
    require(
        _close(plain, model.objective.value), f"CVXPY gives {model.objective.value}, not {plain}."
    )
