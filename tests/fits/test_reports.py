"""What a fit reports and takes. The weights are 1 and x, on exponential and gamma draws."""

import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import elmcvx as elm
from elmcvx import ell, log_ell, mean, measured
from elmcvx.plots.axes import literal

X = np.append(
    np.random.default_rng(0).exponential(size=450), np.random.default_rng(1).gamma(2, size=550)
)
WEIGHTS = np.array([np.ones(1000), X])
STATES = pd.Series(np.repeat(["a", "b"], [450, 550]))
MODEL, SCALE = elm.Model.from_weights(WEIGHTS, [450, 550], ["a", "b"]), ell("a") == 1
FIT = MODEL.solve([SCALE])
FRAME = pd.DataFrame(WEIGHTS, index=["a", "b"])


@pytest.mark.parametrize("weights", [WEIGHTS, FRAME, FRAME[::-1]], ids=["array", "frame", "turned"])
@pytest.mark.parametrize("counts", [[450, 550], STATES.value_counts(), {"b": 550, "a": 450}])
def test_rows_and_counts_are_aligned_by_label(weights, counts):
    model = elm.Model.from_weights(weights, counts, ["a", "b"])
    assert model.solve([SCALE]).ell["b"] == pytest.approx(1.051, abs=5e-4)


def test_labels_that_cannot_be_aligned_are_refused():
    for weights, counts, names in [
        (FRAME, {"a": 450, "c": 550}, ["a", "b"]),
        (FRAME.rename(index={"b": "c"}), [450, 550], ["a", "b"]),
        (WEIGHTS, STATES.value_counts(), None),
    ]:
        with pytest.raises(elm.InputError, match="label"):
            elm.Model.from_weights(weights, counts, names)
    assert [*elm.Model.from_weights(FRAME, STATES.value_counts(), None).counts] == [450, 550]


def test_values_for_each_draw_are_aligned_by_label():
    draws = [f"draw {j}" for j in range(1000)]
    x, states = (
        pd.Series(X, draws).sort_values(),
        STATES.set_axis(draws).sample(frac=1, random_state=0),
    )
    model = elm.Model.from_weights(FRAME.set_axis(draws, axis=1), None, ["a", "b"], states=states)
    fit = model.solve([SCALE])
    assert fit.expectation(x, "a").value == pytest.approx(FIT.ell["b"])
    assert fit.reweight(np.log(x), ["c"]).ell["c"] == pytest.approx(FIT.ell["b"])
    ours, plain = fit.histogram(x, [0, 1, 2], "b"), FIT.histogram(X, [0, 1, 2], "b")
    assert ours.probability == pytest.approx(plain.probability)
    with pytest.raises(elm.InputError, match="not labelled as the matrix"):
        fit.expectation(x.rename(str.upper), "a")
    with pytest.raises(elm.InputError, match="not labelled as the matrix"):
        elm.Model.from_weights(FRAME, [450, 550]).solve().expectation(pd.Series(X).sort_values(), 0)


def test_operands_of_a_vector_term_are_aligned_by_label():
    logs, turned = log_ell(["a", "b"]), pd.Series({"b": 2.0, "a": 1.0})
    assert (logs <= turned) == (turned >= logs) == (logs <= dict(turned)) == (logs <= [1, 2])
    assert repr(np.dot(turned, logs)) == repr([1, 2] @ logs)
    covariance = pd.DataFrame([[4.0, 1], [1, 1]], index=["b", "a"], columns=["b", "a"])
    assert measured(logs, turned, covariance=covariance) == measured(
        logs, [1, 2], covariance=[[1, 1], [1, 4]]
    )
    with pytest.raises(elm.InputError, match="label 'c'"):
        _ = logs <= pd.Series({"a": 1, "c": 2})


@pytest.mark.parametrize(("values", "seen"), [(X > 20, 0), (1.0 * (X > 20), 0), (X < 20, 1)])
def test_an_event_that_no_draw_shows_gets_a_limit_and_a_warning(values, seen):
    with pytest.warns(elm.ElmWarning, match="only a limit"):
        found = FIT.expectation(values, "a")
    assert found.value == seen and seen in found.interval()
    assert 3 / 1000 < np.ptp(found.interval()) < 3.7 / 450


@pytest.mark.filterwarnings("ignore:A few dominant")
def test_a_mean_stays_within_its_values():
    assert FIT.expectation(X * (X <= 0.005), "a").interval()[0] == pytest.approx(0, abs=1e-18)
    assert 0 < FIT.expectation(X <= 0.005, "a").interval()[0] < 0.005
    assert 0.995 < FIT.expectation(X > 0.005, "a").interval()[1] < 1
    assert FIT.estimate(mean(X <= 0.005, "a") ** 3).interval()[0] == 0


def test_rounding_that_eats_a_variance_is_reported():
    variance = mean((X + 1e8) ** 2, "a") - mean(X + 1e8, "a") ** 2
    with pytest.warns(elm.ElmWarning, match="Rounding"):
        found = FIT.estimate(variance)
    assert abs(found.value - 0.935) < 2 * found.std_error
    with pytest.warns(elm.ElmWarning, match="Rounding"):
        MODEL.solve([variance == 1])


def test_a_bound_on_a_mean_limits_what_equals_that_mean():
    fit = MODEL.solve([SCALE, mean(X, "a") >= 1.15])
    assert fit.constraints[1].active and fit.constraints[1].dual > 0.01
    assert fit.interval("b")[0] == pytest.approx(1.15, abs=1e-5)


STEP = MODEL.log_ell[1] - MODEL.log_ell[0]


@pytest.mark.parametrize("radius", [0.02, 100.0])
def test_cones_report_their_slack_and_their_whole_dual(radius):
    norm, cone, matrix = (
        MODEL.solve([SCALE, constraint]).constraints[1]
        for constraint in (
            cp.norm(MODEL.log_ell) <= radius,
            cp.SOC(cp.Constant(radius), MODEL.log_ell),
            cp.bmat([[radius, STEP], [STEP, radius]]) >> 0,
        )
    )
    for report in (cone, matrix):
        assert report.slack == pytest.approx(norm.slack, abs=1e-6) and report.active == norm.active
    assert cone.dual == pytest.approx(norm.dual * np.array([1, 0, -1]), abs=1e-7)
    assert matrix.dual == pytest.approx(norm.dual / 2 * np.array([[1, -1], [-1, 1]]), abs=1e-7)


def unusual(kind):
    """Each of these says that the log ratio is at most 0.02."""
    t, s, v = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(2)
    diagonal, least = cp.Variable((2, 2), diag=True), cp.Problem(cp.Minimize(t), [t >= STEP])
    return {
        "perspective": [t == STEP, s == 2, cp.perspective(cp.square(t), s) <= 0.0002],
        "suppfunc": [cp.suppfunc(v, [cp.norm(v) <= 1])(MODEL.log_ell) <= 0.02],
        "indicator": [cp.transforms.indicator([STEP <= 0.02]) <= 0],
        "partial": [partial_optimize(least, opt_vars=[t]) <= 0.02],
        "diag": [cp.diag(diagonal) == MODEL.log_ell, cp.trace(diagonal) <= 0.02],
        "entropy": [
            cp.RelEntrConeQuad(cp.Constant(1.0), 1 - STEP, cp.Constant(-np.log(0.98)), 3, 3)
        ],
        "infinite": [MODEL.log_ell <= [np.inf, 0.02], cp.abs(MODEL.log_ell) <= [np.inf, 1]],
        "ours": [log_ell(["a", "b"]) <= [np.inf, 0.02], ell("b") <= np.inf],
    }[kind]


@pytest.mark.parametrize("solver", ["auto", "conic"])
@pytest.mark.parametrize(
    "kind",
    ["perspective", "suppfunc", "indicator", "partial", "diag", "entropy", "infinite", "ours"],
)
def test_whatever_cvxpy_solves_is_solved(kind, solver):
    fit = MODEL.solve([SCALE, unusual(kind)], solver)
    assert fit.log_ell["b"] == pytest.approx(0.02, abs=2e-6)
    assert len(fit.to_dict()["constraints"]) == len(fit.constraints) and "dual" in repr(fit)
    if kind in ("infinite", "ours"):
        assert [*fit.constraints[1].active] == [False, True] and fit.constraints[1].slack[
            0
        ] == np.inf


@pytest.mark.skipif(cp.__version__.startswith("1.8."), reason="its bounds cannot be parameters")
def test_an_unset_parameter_in_a_variables_bounds_is_named():
    with pytest.raises(elm.ConstraintError, match="parameter cap has no value"):
        MODEL.solve([cp.Variable(bounds=[-1, cp.Parameter(name="cap")]) == STEP])


def test_a_variable_of_ones_own_can_be_tested():
    slope = cp.Variable(nonneg=True)
    fit = MODEL.solve([slope / 10 == STEP])
    assert fit.test([slope == 0.7]).statistic == pytest.approx(
        FIT.test([log_ell("b") == 0.07]).statistic
    )


def test_a_tail_curve_is_called_a_probability_only_if_it_is_one():
    assert "probability" in repr(FIT.tail_curve(X, [1], "a"))
    curve = MODEL.solve([ell("a") == 10]).tail_curve(X, [0], "a")
    assert curve.probability == pytest.approx([10]) and "probability" not in repr(curve)


def test_different_values_print_as_different_symbols():
    variance = mean(X**2, "a") - mean(X, "a") ** 2
    for shown in (variance, variance == 1, MODEL.show([mean(X, "a") == 1, mean(X**2, "a") == 2])):
        assert "h₁" in repr(shown) and "h₂" in repr(shown)
    assert repr(mean(X, "a") - mean(X, "b")) == "E[h | a] - E[h | b]"


def test_a_term_may_be_as_deep_as_the_stated_limit(request):
    # Some libraries raise Python's recursion limit as they load, so the test sets the default.
    before = sys.getrecursionlimit()
    request.addfinalizer(lambda: sys.setrecursionlimit(before))
    sys.setrecursionlimit(1_000)

    def nested(depth):
        term = mean(X, "a")
        for _ in range(depth):
            term = term**1.0001
        return term

    limit = sys.getrecursionlimit() // 5
    assert FIT.estimate(nested(limit)).value == pytest.approx(FIT.ell["b"] ** 1.0001**limit)
    for use in (FIT.estimate, repr, lambda term: MODEL.solve([term == 1])):
        with pytest.raises(elm.ConstraintError, match=f"nested about {limit} "):
            use(nested(3_000))


def test_float_names_suggest_the_nearest_and_plot_short():
    fit = elm.Model.from_weights(WEIGHTS, [450, 550], [2.3009999999999997, 2.701]).solve()
    with pytest.raises(KeyError, match=r"Did you mean 2\.3009999999999997"):
        fit.log_ratio(2.301, 2.701)
    assert literal(fit.names[0]) == "2.301"


def test_the_legs_of_a_cycle_can_be_named_apart():
    index = pd.MultiIndex.from_arrays(
        [np.arange(1000.0), np.repeat([0.0, 1.0], [450, 550])], names=["time", "lambda"]
    )
    u_nk = pd.DataFrame(-np.log(WEIGHTS.T), index, [0.0, 1.0])
    legs = [
        elm.Model.from_frame(u_nk, independent=True, names=names)
        for names in (["a", "b"], ["b", "c"])
    ]
    assert elm.Model.join(legs).solve().log_ratio("c", "a").value == pytest.approx(
        2 * FIT.log_ell["b"]
    )
