"""The constraint language, and what a fit reports about each constraint."""

import dataclasses
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest

import elmcvx as elm
from benchmarks.samples import gaussian_model
from elmcvx import ell, homogeneous, log_ell

SOLVERS = ["newton", "conic", "jacobi"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_repeated_and_redundant_constraints_solve(model, solver):
    known = [ell("a") == 1, ell("b") == 1.5]
    more = [*known, *known, ell("b") / ell("a") == 1.5, homogeneous(), homogeneous()]
    assert model.solve(more, solver).ell["c"] == pytest.approx(model.solve(known).ell["c"], 1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_conflict_names_only_the_guilty(model, solver):
    knowledge = [ell("a") == 1, ell("c") <= 9, ell("b") >= 2 * ell("a"), ell("b") <= 1.5]
    with pytest.raises(elm.ConstraintError, match="contradict") as error:
        model.solve(knowledge, solver)
    assert [str(c) in str(error.value) for c in knowledge] == [True, False, True, True]


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: ell("a") == 0, "log_ell"),
        (lambda: ell("a") == -1, "negative"),
        (lambda: ell("a") == math.nan, "finite"),
        (lambda: 1e-9 <= ell("a") <= 1e-8, "two constraints"),
        (lambda: ell("a") < ell("b"), "write <="),
        (lambda: ell("a") + ell("b") <= -1, "negative"),
    ],
)
def test_a_malformed_constraint_says_what_to_write(write, message):
    with pytest.raises(elm.ConstraintError, match=message):
        write()


@pytest.mark.parametrize("scalar", [np.float64(2), np.float32(2), np.int64(2), np.array(2.0)])
def test_a_numpy_scalar_on_the_left(scalar):
    assert (scalar * ell("a") <= ell("b")) == (2.0 * ell("a") <= ell("b"))
    assert (scalar <= ell("a")) == (ell("a") >= 2.0)
    assert (scalar - log_ell("a") == 0) == (2.0 - log_ell("a") == 0)


def test_products_and_powers_are_sums_in_logs(model):
    by_ell = model.solve([ell("a") == 1, ell("b") ** 2 / ell("c") == 1.1])
    by_log = model.solve([log_ell("a") == 0, 2 * log_ell("b") - log_ell("c") == math.log(1.1)])
    assert by_ell.ell["b"] ** 2 / by_ell.ell["c"] == pytest.approx(1.1)
    assert dict(by_ell.ell) == pytest.approx(dict(by_log.ell))


def test_constraints_are_immutable_picklable_values():
    bound = (ell("heavy") <= 10 * ell("target")).with_label("union bound")
    assert pickle.loads(pickle.dumps(bound)) == bound
    assert str(bound) == "ℓ[heavy] ≤ 10·ℓ[target]  (union bound)"
    with pytest.raises(dataclasses.FrozenInstanceError):
        bound.label = "other"


def test_a_constant_too_small_for_a_float(model):
    tiny, unit = model.solve([log_ell("a") == -997.7]), model.solve([ell("a") == 1])
    assert tiny.log_ell["c"] == pytest.approx(unit.log_ell["c"] - 997.7)
    assert tiny.rel_error["c"] == pytest.approx(unit.rel_error["c"]) and tiny.ell["c"] == 0


def test_without_a_constant_only_ratios_exist(model):
    fit = model.solve([homogeneous()])
    assert model.counts @ fit.z == pytest.approx(0, abs=1e-9)
    with pytest.raises(elm.ConstraintError, match="ell"):
        fit.ell["a"]


def test_a_raw_constraint_equals_its_twin(model):
    raw = model.solve([model.log_ell[0] == 0, model.log_ell[2] <= math.log(1.9)])
    assert dict(raw.ell) == pytest.approx(dict(model.solve([ell("a") == 1, ell("c") <= 1.9]).ell))


def test_a_raw_constraint_of_another_model_is_refused(model):
    other = elm.Model(model.log_weights, model.counts)
    with pytest.raises(elm.ConstraintError, match="another model"):
        model.solve([other.z[0] == 0])


def test_a_curved_constraint_goes_to_newtons_method(model):
    knowledge = [ell("a") == 1, cp.log_sum_exp(model.log_ell[1:]) <= math.log(3.3)]
    fit = model.solve(knowledge)
    assert fit.solver == "newton" and fit.constraints[1].active
    assert fit.ell["b"] + fit.ell["c"] == pytest.approx(3.3, rel=1e-5)
    with pytest.raises(elm.ConstraintError, match="not affine"):
        model.solve(knowledge, "jacobi")


def test_the_cvxpy_problem_has_the_same_solution_and_duals(model):
    knowledge = [ell("a") == 1, ell("c") <= 1.85, ell("b") <= 9, homogeneous()]
    fit, problem = model.solve(knowledge), model.problem(knowledge)
    problem.solve(solver=cp.CLARABEL)
    assert problem.value == pytest.approx(fit.objective, abs=1e-6)
    assert model.log_ell.value == pytest.approx(list(fit.log_ell.values()), abs=1e-3)
    duals = [float(c.dual_value) for c in problem.constraints]
    assert duals == pytest.approx([report.dual for report in fit.constraints], abs=1e-4)
    assert [report.active for report in fit.constraints] == [True, True, False, True]
    assert fit.constraints[2].slack == pytest.approx(math.log(9 / fit.ell["b"]))


def test_a_fit_is_frozen_and_independent_of_later_solves(model):
    fit = model.solve([model.log_ell[0] == 0], "conic")
    before = repr(fit)
    model.solve([model.log_ell[0] == 5], "conic")
    assert repr(fit) == before and fit.status == "optimal" and fit.kkt_residual < 1e-6
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.solver = "other"


def test_an_unsampled_density_sets_the_scale_and_can_pull(rng):
    model = gaussian_model([0, 1, 0.5], [1, 1, 0.8], [500, 500, 0], rng)
    fit = model.solve([ell("c") == 0.8])
    assert abs(fit.log_ell["a"]) < 4 * fit.rel_error["a"] < 0.2 and np.isnan(fit.z[2])
    both = model.solve([ell("a") == 1, ell("c") == 0.8])
    assert both.ell["c"] == pytest.approx(0.8)
    assert abs(both.log_ell["b"]) < 4 * both.rel_error["b"]
    assert both.rel_error["b"] < model.solve([ell("a") == 1]).rel_error["b"]
