"""Changes to a problem that must not change its answer."""

from dataclasses import replace

import numpy as np

from elmcvx.arguments import generator
from elmcvx.arrays import Seed
from elmcvx.fits.fit import analysis_of
from elmcvx.knowledge.constraints import Homogeneous
from elmcvx.model import solve_quietly
from elmcvx.testing.case import Case, Solve, our_solve, require_same, takes_a_model
from elmcvx.testing.restating import respelt, restated


@takes_a_model
def check_column_scaling(case: Case, solve: Solve = our_solve, rng: Seed = 0) -> None:
    """Multiplying every weight of one draw by the same factor changes nothing.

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
    offsets = generator(rng).uniform(-1000, 1000, case.log_weights.shape[1])
    scaled = replace(case, log_weights=case.log_weights + offsets)
    require_same(case, solve(case), solve(scaled), "After scaling the columns")


@takes_a_model
def check_row_scaling(case: Case, solve: Solve = our_solve, rng: Seed = 0) -> None:
    """Multiplying a density by a factor multiplies its ℓ by that factor.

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
    offsets = generator(rng).uniform(-1000, 1000, len(case.names))
    moves = dict(zip(case.names, offsets))
    scaled = replace(
        case,
        log_weights=case.log_weights + offsets[:, None],
        knowledge=restated(case.knowledge, moves),
        offsets=moves,
    )
    require_same(
        case,
        solve(case),
        np.asarray(solve(scaled)) - offsets,
        "After scaling the rows and undoing it",
    )


@takes_a_model
def check_reordering(case: Case, solve: Solve = our_solve, rng: Seed = 0) -> None:
    """The order of the densities, of each one's draws and of the constraints does not matter.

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
    random, ends = generator(rng), np.cumsum(case.counts)
    order = random.permutation(len(case.names))
    # A chain's draws keep their order.
    within = random.permutation if case.chains is None else lambda n: np.arange(n)[::-1]
    columns = np.concatenate([ends[t] - 1 - within(case.counts[t]) for t in order])
    names = [case.names[t] for t in order]
    knowledge = restated(case.knowledge[::-1], values=lambda key: np.asarray(key.values)[columns])
    mixed = replace(
        case,
        log_weights=case.log_weights[order][:, columns],
        counts=case.counts[order],
        names=names,
        knowledge=knowledge,
        slopes=None if case.slopes is None else case.slopes[order][:, columns],
        chains=None if case.chains is None else case.chains[columns],
    )
    require_same(case, solve(case), np.asarray(solve(mixed))[np.argsort(order)], "After reordering")


@takes_a_model
def check_spelling(case: Case, solve: Solve = our_solve, rng: Seed = 0) -> None:
    """The order of the constraints does not matter, nor how each comparison is written.

    Vectors are broken into rows, and each comparison is scaled and written from its other side.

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
    random = generator(rng)
    rows = [row for constraint in case.knowledge for row in respelt(constraint, random)]
    shuffled = replace(case, knowledge=[rows[k] for k in random.permutation(len(rows))])
    require_same(case, solve(case), solve(shuffled), f"Spelt as {shuffled.knowledge}")


@takes_a_model
def check_gauge(case: Case, rng: Seed = 0) -> None:
    """It does not matter which of the z that differ by a shift is picked.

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
    model, random = case.model(), generator(rng)
    knowledge = [c for c in case.knowledge if not isinstance(c, Homogeneous)]
    pinned = model.z[int(random.choice(np.flatnonzero(case.counts)))] == random.uniform(-50, 50)
    for gauge in (Homogeneous(), pinned):
        found = analysis_of(solve_quietly(model, [knowledge, gauge])).log_ell
        require_same(case, our_solve(case), found, f"With the gauge {gauge}")
