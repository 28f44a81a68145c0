"""Any convex CVXPY constraint by Newton's method, and the live CVXPY problem."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.samples import gaussian_model
from elmcvx import ell, log_ell

pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning", "ignore:Solution may be")
TRUTH = np.log([1, 1.5, 2])

SHAPES = {
    "norm": lambda gaps, room: cp.norm(gaps) <= room,
    "1-norm": lambda gaps, room: cp.norm1(gaps) <= room,
    "quadratic": lambda gaps, room: cp.sum_squares(gaps) <= room**2,
    "exponential": lambda gaps, room: cp.sum(cp.exp(gaps) - gaps - 1) <= room**2,
}


def logs(fit):
    return np.array([*fit.log_ell.values()])


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=10)
@given(st.integers(0, 10_000), st.sampled_from([0.02, 0.05, 0.1, 3.0]), st.booleans())
def test_newton_agrees_with_the_conic_solver(shape, seed, room, of_steps):
    rng = np.random.default_rng(seed)
    widths = rng.uniform(1, 1.5, s := rng.integers(3, 6))
    model = gaussian_model(rng.uniform(0, 2, s), widths, rng.integers(20, 60, s), rng)
    gaps = model.log_ell - np.log(widths / widths[0])
    knowledge = [ell("a") == 1, SHAPES[shape](cp.diff(gaps) if of_steps else gaps, room)]
    newton, conic = model.solve(knowledge), model.solve(knowledge, "conic")
    assert (newton.solver, conic.solver) == ("newton", "conic")
    assert logs(newton) == pytest.approx(logs(conic), abs=1e-5)
    assert newton.constraints[1].active == conic.constraints[1].active
    assert newton.constraints[1].dual == pytest.approx(
        conic.constraints[1].dual, rel=0.01, abs=1e-5
    )


def test_an_error_is_no_more_than_a_ball_allows(model):
    fit = model.solve([cp.norm(model.log_ell - TRUTH) <= 0.01, ell("a") == 1])
    assert max(fit.rel_error.values()) <= 0.01 + 1e-6
    for name, truth in zip("bc", TRUTH[1:]):
        low, high = fit.log_interval(name)
        assert truth - 0.01001 <= low <= truth <= high <= truth + 0.01001


@pytest.mark.parametrize(
    "bound",
    [
        lambda y: cp.sum_largest(y, 1) <= 0.6,
        lambda y: cp.concatenate([y, y]) <= 0.6,
        lambda y: cp.reshape(cp.hstack([y] * 4), (2, 2, 3), order="C") <= 0.6,
    ],
)
def test_atoms_that_have_no_gradient(model, bound):
    fit = model.solve([ell("a") == 1, bound(model.log_ell)])
    assert logs(fit) == pytest.approx(
        logs(model.solve([ell("a") == 1, log_ell("c") <= 0.6])), abs=1e-5
    )


def test_a_raw_constraint_keeps_its_label(model):
    ball = (cp.norm(model.log_ell) <= 5).set_label("ball")
    cap = (model.log_ell[2] <= 5).set_label("cap")
    assert [c.label for c in model.solve([ell("a") == 1, ball, cap]).constraints] == [
        None,
        "ball",
        "cap",
    ]


@pytest.mark.parametrize(
    "bound",
    [
        lambda p: ell("c") <= p,
        lambda p: ell("b") + ell("c") <= 1.7 * p,
        lambda p: ell("c") ** p <= 2.5,
        lambda p: np.sum((log_ell(["b", "c"]) - 0.5 * p) ** 2) <= 0.05,
    ],
)
def test_the_problem_keeps_its_parameters_live(model, bound):
    parameter = cp.Parameter(pos=True)
    knowledge = [ell("a") == 1, bound(parameter)]
    problem, found = model.problem(knowledge), []
    for parameter.value in (1.9, 1.6):
        problem.solve(solver=cp.CLARABEL)
        found.append(model.log_ell.value)
        assert found[-1] == pytest.approx(logs(model.solve(knowledge)), abs=1e-3)
    assert abs(found[0] - found[1]).max() > 0.01
