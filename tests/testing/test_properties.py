"""Convexity, invariance and optimality, through the public checks."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.special import logsumexp

import elmcvx as elm
from elmcvx import reference, testing
from elmcvx.testing.restating import restated
from elmcvx.testing.strategies import KINDS

CASES = testing.cases(testing.weight_matrices(unsampled=True))
RANDOMISED = [
    testing.check_convex,
    testing.check_shift_invariant,
    testing.check_derivatives,
    testing.check_cvxpy_objective,
    testing.check_column_scaling,
    testing.check_row_scaling,
    testing.check_reordering,
    testing.check_gauge,
    testing.check_spelling,
    testing.check_masses,
    testing.check_redundant_statement,
]
EXACT = [
    testing.check_solvers_agree,
    testing.check_kkt,
    testing.check_slack_inequality,
    testing.check_added_constraints,
]


@pytest.mark.parametrize("check", RANDOMISED)
@given(case=CASES | testing.cases(kinds=KINDS), seed=st.integers(0, 99))
def test_property_holds(check, case, seed):
    check(case, rng=seed)


@pytest.mark.parametrize("check", EXACT)
@given(case=CASES)
def test_solution_is_optimal(check, case):
    check(case)


@pytest.mark.parametrize("solver", ["conic", "jacobi"])
@settings(max_examples=15)
@given(case=CASES)
def test_other_solvers_meet_kkt(solver, case):
    testing.check_kkt(case, solver)


@pytest.mark.parametrize("method", ["auto", "A", "B"])
def test_checks_take_a_scheme(method):
    scheme = elm.build_scheme(reference.cells()[0.8, 50].event, method)

    @settings(max_examples=3)
    @given(testing.scheme_cases(scheme, 600))
    def holds(case):
        for check in (*RANDOMISED, *EXACT[1:]):
            check(case)

    holds()


@pytest.fixture(params=range(3))
def chained(request):
    """A chain for each of two normals, with a known mean, a bound and a measurement."""
    noise = np.random.default_rng(request.param).normal(size=(2, 600))
    x = (lfilter([0.6], [1, -0.8], noise) + [[0], [1]]).ravel()
    model = elm.Model(
        -((x - np.c_[[0, 1]]) ** 2) / 2, [600, 600], ["a", "b"], chains=np.zeros(1200)
    )
    return model, [
        elm.mean(x, "a") == 0,
        elm.mean(x**2, "b") <= 2,
        elm.measured(elm.log_ell("b") - elm.log_ell("a"), 0.02, std_error=0.05),
    ]


def without_linear_term(case, z):
    return logsumexp(case.log_weights + z[:, None], axis=0).mean()


def negated(case, z):
    return -without_linear_term(case, z)


def row_means(case):
    return logsumexp(case.log_weights, axis=1)


def first_column(case):
    return case.log_weights[:, 0]


def halved(case):
    return 0.5 * np.array([case.fit().log_ratio(name, "a").value for name in case.names])


def swayed(case):
    return np.arange(3) * len(case.knowledge)


@pytest.mark.parametrize(
    ("check", "bug"),
    [
        (testing.check_convex, negated),
        (testing.check_shift_invariant, without_linear_term),
        (testing.check_derivatives, without_linear_term),
        (testing.check_column_scaling, row_means),
        (testing.check_row_scaling, halved),
        (testing.check_reordering, first_column),
        (testing.check_slack_inequality, swayed),
        (testing.check_redundant_statement, swayed),
    ],
)
def test_check_catches_a_bug(model, check, bug):
    with pytest.raises(AssertionError):
        check(testing.Case.of(model), bug)


def test_kkt_check_catches_a_fit_of_other_data(model):
    class Swapped(testing.Case):
        def fit(self, solver="auto"):
            return model.solve()

    case = Swapped.of(model)
    with pytest.raises(AssertionError, match="gradient"):
        testing.check_kkt(replace(case, log_weights=1.1 * case.log_weights))


def test_masses_check_catches_a_fit_that_weighs_by_measured_noise(chained):
    class Regressed(testing.Case):
        def fit(self, solver="auto"):
            return model.solve(self.knowledge, control_variates=True)

    model, knowledge = chained
    with pytest.raises(AssertionError, match="its masses give"):
        testing.check_masses(Regressed.of(model, knowledge))


@pytest.mark.parametrize(
    "check", [testing.check_masses, testing.check_redundant_statement, testing.check_reordering]
)
def test_chains_have_one_answer_too(chained, check):
    check(testing.Case.of(*chained))


@settings(max_examples=60)
@given(testing.cases(kinds=["product", "vector", "parameter", "sum"]), st.sampled_from([0, -690.0]))
def test_newton_and_clarabel_agree_on_convex_knowledge_at_any_scale(case, offset):
    knowledge = restated(case.knowledge, dict.fromkeys(case.names, offset))
    testing.check_solvers_agree(replace(case, knowledge=knowledge), ("conic",))


@pytest.mark.parametrize("check", RANDOMISED + EXACT)
def test_checks_take_raw_constraints(model, check):
    raw = [model.log_ell[0] == 0, cp.norm(model.log_ell[1:]) <= 0.7]
    check(testing.Case.of(model, raw))


@pytest.mark.parametrize("seed", range(12))
def test_a_cycle_of_tight_bounds_survives_rescaling(seed):
    names, weights = tuple("abcd"), np.random.default_rng(seed).uniform(-2, 2, (4, 19))
    cycle = np.diff(np.eye(5), axis=0) @ elm.log_ell([*names, "a"]) <= [0.17, 1.33, -0.36, -1.14]
    knowledge = [elm.log_ell("a") == -1.48, elm.log_ell("c") - 2 * elm.log_ell("a") == 2.98, cycle]
    case = testing.Case(weights, np.array([6, 6, 1, 6]), names, knowledge)
    testing.check_row_scaling(case, rng=seed)


@pytest.mark.parametrize("check", [testing.check_spelling, testing.check_reordering])
@settings(max_examples=25)
@given(case=testing.cases(testing.weight_matrices(max_draws=30, zeros=False), kinds=["mix"]))
def test_mixes_do_not_depend_on_order_or_spelling(check, case):
    check(case)


def test_spelling_check_catches_a_solver_that_reads_only_one_side(model):
    def one_sided(case):
        return np.array([0, 0, sum(c.sense == "<=" for c in case.knowledge)])

    with pytest.raises(AssertionError, match="Spelt as"):
        testing.check_spelling(testing.Case.of(model, [elm.ell("a") <= elm.ell("b")]), one_sided)
