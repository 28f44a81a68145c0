"""Unknowns in the weights and the means, held to logistic regression and to brute force."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import elmcvx as elm
from elmcvx import ell, log_ell, mean, measured, testing

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be")
SLOPES = np.array([0.6, -0.4])


def case_control(seed=0, counts=(300, 200)):
    is_case = np.repeat([0, 1], counts)
    return np.random.default_rng(seed).normal(size=(len(is_case), 2)) + is_case[
        :, None
    ] * SLOPES, is_case


def ratio_model(q, is_case, beta=None, **options):
    beta = cp.Variable(q.shape[1]) if beta is None else beta
    return elm.Model([0.0 * is_case, q @ beta], None, states=is_case, **options), beta


def logit(q, is_case):
    return sm.Logit(is_case, sm.add_constant(q)).fit(disp=0)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e12, 0), (1e-12, 0), (1, 2_000)])
def test_two_samples_are_logistic_regression(unit, offset):
    q, is_case = case_control()
    order = np.random.default_rng(1).permutation(len(q))
    model, beta = ratio_model(unit * (q[order] + offset), is_case[order])
    fit, theirs = model.solve(), logit(q, is_case)
    found = fit.estimate(beta) * unit
    assert found.value == pytest.approx(theirs.params[1:], rel=1e-7)
    assert found.std_error == pytest.approx(theirs.bse[1:], rel=2e-3)
    assert beta.value is None
    ratio = 2 * (theirs.llf - logit(q[:, :1], is_case).llf)
    assert fit.test([beta[1] == 0], method="likelihood").statistic == pytest.approx(ratio, rel=1e-5)
    assert fit.test([beta[1] == 0]).statistic == pytest.approx(theirs.tvalues[2] ** 2, rel=5e-3)


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
@pytest.mark.parametrize("solver", ["newton", "conic"])
@pytest.mark.parametrize(
    "known",
    [
        lambda model, beta: [cp.norm1(beta) <= 0.5],
        lambda model, beta: [beta[0] <= 0.3, ell(0) == 1],
        lambda model, beta: [beta[0] == -beta[1], ell(1) == 1.2 * ell(0)],
        lambda model, beta: [model.log_ell[1] - model.log_ell[0] == beta[0] / 2],
    ],
)
def test_the_solve_is_the_joint_problem(known, solver):
    model, beta = ratio_model(*case_control(counts=(90, 60)))
    fit = model.solve(knowledge := known(model, beta), solver)
    (problem := model.problem(knowledge)).solve(cp.CLARABEL)
    assert fit.estimate(beta).value == pytest.approx(beta.value, abs=3e-4)
    assert fit.objective == pytest.approx(problem.value, abs=1e-6)
    assert beta.name() in repr(model) and "t(j)" in model._repr_latex_()


def test_an_intercept_needs_a_known_ratio_and_a_sign_is_kept():
    q, is_case = case_control()
    model, beta = ratio_model(sm.add_constant(q), is_case)
    with pytest.raises(elm.ConnectivityError, match="absorbs an intercept"):
        model.solve()
    found, theirs = model.solve([ell(1) == ell(0)]).estimate(beta), logit(q, is_case)
    assert found.value == pytest.approx(theirs.params - [np.log(2 / 3), 0, 0], abs=1e-7)
    # Fixed counts take 1 / n₀ + 1 / n₁ from the intercept's variance (Prentice and Pyke, 1979).
    variances = theirs.bse**2 - [1 / 300 + 1 / 200, 0, 0]
    assert found.std_error == pytest.approx(np.sqrt(variances), rel=2e-3)
    model, beta = ratio_model(q * [1, 1e-1], is_case, cp.Variable(2, nonneg=True))
    with pytest.warns(elm.ElmWarning, match="contradicts"):
        found = model.solve([beta[1] >= 3]).estimate(beta)
    assert found.value[1] == pytest.approx(3)
    with warnings.catch_warnings(action="ignore"):
        found = model.solve().estimate(beta)
    assert found.value == pytest.approx([logit(q[:, :1], is_case).params[1], 0], abs=1e-7)


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
@pytest.mark.parametrize("has_intercept", [False, True])
def test_a_ratio_with_a_known_mean_is_the_maximum(has_intercept):
    q, is_case = case_control(3, (14, 12))
    h, counts = q[:, 0] ** 2, np.bincount(is_case)

    def parts(v):
        logs = np.array([v[2:], v[2:] + q @ v[:2]])
        return logs[is_case, range(len(q))].sum(), logsumexp(logs, axis=1), softmax(logs, axis=1)

    def cost(v):
        total, log_ells, _ = parts(v)
        return (
            counts @ log_ells
            - total
            + ((log_ells[1] - log_ells[0] - 0.3) / 0.2) ** 2 / 2 * (not has_intercept)
        )

    known = {"type": "eq", "fun": lambda v: [parts(v)[2][1] @ h - 1.3, v[2:].sum()]}
    best = minimize(
        cost,
        np.zeros(len(q) + 2),
        constraints=known,
        method="SLSQP",
        tol=1e-14,
        options={"maxiter": 500},
    )
    model, beta = ratio_model(
        np.column_stack([q, np.ones(len(q))]) if has_intercept else q, is_case
    )
    other = ell(1) == ell(0) if has_intercept else measured(log_ell(1) - log_ell(0), 0.3, 0.2)
    fit = model.solve([mean(h, 1) == 1.3, other])
    assert fit.estimate(beta).value[:2] == pytest.approx(best.x[:2], abs=1e-5)
    assert fit.masses(1) == pytest.approx(parts(best.x)[2][1], abs=1e-5)


def test_every_question_counts_the_noise_of_the_unknown():
    q, is_case = case_control(counts=(1_500, 1_000))
    model, beta = ratio_model(q, is_case)
    fit, x = model.solve([ell(1) == 1]), q[:, 0]
    # The score equations make this mean the cases' own average, with that average's error.
    found = fit.estimate(mean(x, 1))
    assert found.value == pytest.approx(x[is_case == 1].mean())
    assert found.std_error == pytest.approx(1_000**-0.5, rel=0.05)
    chance = fit.estimate(mean(x >= 0.6, 1))
    for view in (fit.histogram(x, [0.6, np.inf], 1), fit.tail_curve(x, [0.6], 1)):
        assert view.probability * view.rel_error == pytest.approx([chance.std_error], rel=1e-3)
    many = fit.estimate(mean(x[:, None] >= np.linspace(0.6, 1, 40), 1))
    assert many.std_error[0] == pytest.approx(chance.std_error, rel=1e-3)
    # For unit normals, KL = ‖β‖² / 2, whose error is near that of this function of β.
    slopes = fit.estimate(beta)
    error = np.sqrt(slopes.value @ slopes.covariance @ slopes.value)
    assert fit.divergence(1, 0).std_error == pytest.approx(error, rel=0.15)
    resampled = fit.bootstrap(100).estimate([beta, mean(x >= 0.6, 1)])
    assert resampled.std_error == pytest.approx([*slopes.std_error, chance.std_error], rel=0.25)
    assert pickle.loads(pickle.dumps(fit)).estimate(beta).value == pytest.approx(slopes.value)


def test_parts_that_share_a_slope_are_a_stratified_regression():
    beta, studies = cp.Variable(2), [case_control(1), case_control(2, (100, 400))]
    parts = [
        ratio_model(*study, beta, names=[f"{k}", f"{k}+"])[0] for k, study in enumerate(studies)
    ]
    found = elm.Model.join(parts).solve().estimate(beta)
    q, is_case = (np.concatenate(own) for own in zip(*studies))
    theirs = logit(np.column_stack([q, np.arange(1_000) >= 500]), is_case)
    assert found.value == pytest.approx(theirs.params[1:3], abs=1e-6)
    assert found.std_error == pytest.approx(theirs.bse[1:3], rel=0.01)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (lambda q, y, b: [0 * y, cp.square(q @ b)], "not affine"),
        (lambda q, y, b: [0 * y, b[0]], "one entry for each draw"),
        (lambda q, y, b: [0 * y, np.column_stack([q[:, 0], 2 * q[:, 0]]) @ b], "do not determine"),
        (lambda q, y, b: [0 * y, (q + 20 * y[:, None]) @ b], "hyperplane"),
        (lambda q, y, b: [0 * y, np.column_stack([q[:, 0], y * (q[:, 1] > 1)]) @ b], "hyperplane"),
    ],
)
def test_bad_rows_are_refused_with_their_cause(rows, message):
    q, is_case = case_control()
    with pytest.raises(elm.InputError, match=message):
        elm.Model(rows(q, 1.0 * is_case, cp.Variable(2)), [300, 200]).solve()


@pytest.mark.long
@pytest.mark.parametrize(
    "check",
    [
        getattr(testing, f"check_{name}")
        for name in [
            "convex",
            "shift_invariant",
            "derivatives",
            "cvxpy_objective",
            "column_scaling",
            "row_scaling",
            "reordering",
            "gauge",
            "kkt",
            "masses",
            "solvers_agree",
        ]
    ],
)
@settings(max_examples=4)
@given(case=testing.cases(testing.weight_matrices(unsampled=True, unknowns=2)))
def test_cases_with_unknowns_keep_the_properties(check, case):
    check(case)


@pytest.mark.parametrize("unit", [1, 1e12, 1e-12])
def test_an_unknown_stands_in_terms_and_measurements(unit):
    q, is_case = case_control()
    model, beta = ratio_model(unit * q, is_case)
    fit, level = model.solve(), mean(q[:, 0], 1)
    both = fit.estimate([level, unit * beta[0]])
    gradient = np.array([1, -both.value[0] / both.value[1]]) / both.value[1]
    found = fit.estimate(level / (unit * beta[0]))
    assert found.value == pytest.approx(both.value[0] / both.value[1])
    assert found.std_error**2 == pytest.approx(gradient @ both.covariance @ gradient, rel=1e-3)

    # A measurement of the slope is a normal penalty on logistic regression's likelihood.
    loss = sm.Logit(is_case, sm.add_constant(q)).loglike
    best = minimize(lambda b: ((b[1] - 0.5) / 0.05) ** 2 / 2 - loss(b), [0, 0.5, 0], tol=1e-10).x
    weighed = model.solve([measured(beta[0], 0.5 / unit, 0.05 / unit)]).estimate(beta) * unit
    assert weighed.value == pytest.approx(best[1:], abs=1e-5)
    precision = logit(q, is_case).bse[1] ** -2 + 0.05**-2
    assert weighed.std_error[0] == pytest.approx(precision**-0.5, rel=0.03)

    tied = model.solve([level == unit * beta[0]])
    assert tied.masses(1) @ q[:, 0] == pytest.approx(unit * tied.estimate(beta[0]).value)
    with pytest.raises(elm.ConstraintError, match="no weight or mean depends"):
        model.solve([level <= cp.Variable()])


def test_a_summary_lists_the_unknowns():
    q, is_case = case_control()
    beta = cp.Variable(3, name="beta")
    fit = elm.Model([0, sm.add_constant(q) @ beta], [300, 200]).solve([ell(0) == ell(1)])
    listed = fit.tilt(0, q, [0.1, 0.1]).to_dict()["unknowns"]
    assert [*listed] == ["beta[0]", "beta[1]", "beta[2]"] and "beta[2]" in str(fit.summary())
    assert listed["beta[1]"]["value"] == pytest.approx(logit(q, is_case).params[1])
    assert fit.expectation(q, 1).value == pytest.approx(fit.masses(1) @ q)
