"""Sums, vectors, parameters, means and measurements: what each one does to a single fit."""

import copy
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats
from statsmodels.emplike.descriptive import DescStat

import elmcvx as elm
from benchmarks.samples import gaussian_draws, gaussian_model
from elmcvx import ell, log_ell, mean, measured, plots

SCALE, COUNTS = ell("a") == 1, [300, 200, 400]
X, LOG_WEIGHTS = gaussian_draws([0, 1, 2], [1, 1.5, 2], COUNTS, np.random.default_rng(0))
MODEL = elm.Model(LOG_WEIGHTS, COUNTS, list("abc"))
CAP = cp.Parameter(name="cap", value=1.9)
KINDS = {
    "sum": ell("b") + ell("c") == 3.5,
    "convex sum": ell("b") + 2 * ell("c") <= 5.2,
    "concave sum": ell("b") + ell("c") >= 3.7,
    "share": ell("b") / (ell("b") + ell("c")) == 3 / 7,
    "difference": ell("c") - ell("b") == 0.5,
    "mean": mean(X, "b") == 1,
    "bounded mean": mean(X**2, "a") - mean(X, "b") <= -0.2,
    "measured": measured(log_ell("b"), 0.4, std_error=0.01),
    "measured mean": measured(mean(X, "c"), 2, 0.02),
    "measured sum": measured(ell("b") + ell("c"), 3.5, 0.02),
    "vector": np.array([[0, 1, -1], [0, 0, 1]]) @ log_ell(list("abc")) <= [0, 0.65],
    "parameter": ell("c") <= CAP,
}


def numbers(fit):
    return [*fit.log_ell.values(), *fit.rel_error.values()]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_prints_pickles_and_resamples(kind):
    known = KINDS[kind].with_label("why")
    fit = MODEL.solve([SCALE, known])
    assert fit.solver == "newton" and fit.constraints[1].label == "why"
    assert np.any(fit.constraints[1].active) and fit.ell["c"] != MODEL.solve(SCALE).ell["c"]
    assert "why" in repr(known) and "why" in repr(fit) and "why" in MODEL.show(known)._repr_latex_()
    for twin in (pickle.loads(pickle.dumps(known)), copy.deepcopy(known)):
        assert numbers(MODEL.solve([SCALE, twin])) == numbers(fit)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    # An active bound makes the resamples vary less than the released error says.
    assert 0.2 < fit.bootstrap(30).rel_error["b"] / fit.rel_error["b"] < 1.6
    assert fit.reweight(LOG_WEIGHTS[1], "again").log_ell["c"] == pytest.approx(
        fit.log_ell["c"], abs=1e-6
    )
    assert numbers(MODEL.solve([SCALE, known, known][::-1]))[:3] == pytest.approx(
        numbers(fit)[:3], abs=0.01 if "measured" in kind else 1e-6
    )


def test_how_they_are_written():
    assert [
        repr(KINDS[kind]) for kind in ("convex sum", "difference", "measured", "parameter")
    ] == [
        "ℓ[b] + 2·ℓ[c] ≤ 5.2",
        "ℓ[c] = ℓ[b] + 0.5",
        "log ℓ[b] = 0.4 ± 0.01",
        "ℓ[c] ≤ cap",
    ]
    assert r"\mathbb{E}[\text{h} \mid \text{b}] = 1" in KINDS["mean"]._repr_latex_()


def test_what_is_not_convex_is_marked_and_never_dropped_silently():
    knowledge = [SCALE, KINDS["sum"], KINDS["convex sum"]]
    lines = repr(MODEL.show(knowledge)).splitlines()
    assert lines[2].strip() == repr(knowledge[2]) and lines[3] == f"then apply  {knowledge[1]}"
    with pytest.warns(elm.ElmWarning, match=r"leaves out ℓ\[b\] \+ ℓ\[c\] = 3.5"):
        problem = MODEL.problem(knowledge)
    problem.solve(cp.CLARABEL)
    fit = MODEL.solve(knowledge[::2])
    assert MODEL.log_ell[2].value == pytest.approx(fit.log_ell["c"], abs=1e-3)
    assert problem.constraints[1].dual_value == pytest.approx(fit.constraints[1].dual, rel=1e-2)


@pytest.mark.parametrize("log_total", [0, -921])
def test_a_partition_sets_the_scale(log_total):
    half = math.exp(log_total / 2)
    fit, free = MODEL.solve(sum(ell(list("abc"))) / half == half), MODEL.solve(SCALE)
    shares = np.array([*free.ell.values()]) / sum(free.ell.values())
    assert [*fit.log_ell.values()] == pytest.approx(np.log(shares) + log_total, abs=1e-9)
    slopes = np.eye(3) - shares
    assert fit.covariance() == pytest.approx(slopes @ free.covariance() @ slopes.T, abs=1e-10)
    assert fit.log_interval("c", 1 - 1e-15)[1] <= log_total


def test_sums_and_measurements_tie_unlinked_groups(rng):
    model = elm.Model.from_weights(np.kron(np.eye(2), np.ones((1, 40))), [40, 40], list("ab"))
    assert model.solve([SCALE, ell("a") + ell("b") == 3]).ell["b"] == pytest.approx(2)
    for apart in (model, gaussian_model([0, 50], [1, 1], [100, 100], rng)):
        fit = apart.solve([SCALE, measured(log_ell("b"), 0.3, 0.1)])
        assert (fit.log_ell["b"], fit.rel_error["b"]) == pytest.approx((0.3, 0.1))


@pytest.mark.parametrize("counts", [[600, 0, 0], [300, 150, 150]])
def test_a_sum_that_holds_draw_by_draw_changes_nothing(rng, counts):
    x = rng.standard_normal(600)
    x[counts[0] :] = np.abs(x[counts[0] :]) * np.repeat([-1, 1], counts[1:])
    model = elm.Model.from_weights([x == x, x < 0, x >= 0], counts, list("abc"))
    fit = model.solve([SCALE, ell("b") + ell("c") == ell("a")])
    assert [*fit.ell.values()] == pytest.approx([*model.solve(SCALE).ell.values()], abs=1e-9)
    assert fit.rel_error["b"] == pytest.approx(model.solve(SCALE).rel_error["b"], rel=0.03)
    assert model.solve(SCALE).test(ell("b") + ell("c") == ell("a")).p_value > 0.99


@pytest.mark.parametrize("value", [1.0, 1.25])
def test_the_masses_are_owens(rng, value):
    x = rng.standard_exponential(200)
    fit = elm.Model([0 * x, -x], [200, 0], ["a", "b"]).solve([SCALE, mean(x, "a") == value])
    owens = DescStat(x).test_mean(value, return_weights=True)[2]
    assert fit.masses("a") == pytest.approx(owens, rel=1e-6)
    assert fit.ell["b"] == pytest.approx(owens @ np.exp(-x), rel=1e-6)
    assert fit.expectation(x**0.5, "a").value == pytest.approx(owens @ x**0.5, rel=1e-6)


@pytest.mark.parametrize("kind", ["mean", "sum", "vector"])
def test_masses_have_the_fits_means(kind):
    fit = MODEL.solve([SCALE, KINDS[kind]])
    masses, found = fit.masses("b"), fit.expectation(X, "b")
    assert masses.min() > 0 and masses.sum() == pytest.approx(1)
    assert masses @ X == pytest.approx(found.value, abs=found.std_error / 10 + 1e-4)
    assert len(plots.masses(fit, X, "b").lines) == 3


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (0, 1e-200), (3, -1e200)])
def test_a_means_units_do_not_matter(shift, scale):
    moved = MODEL.solve([SCALE, mean(scale * (X + shift), "b") == scale * (1 + shift)])
    assert numbers(moved) == pytest.approx(numbers(MODEL.solve([SCALE, KINDS["mean"]])), abs=1e-8)


@pytest.mark.parametrize(
    ("knowledge", "message"),
    [
        (lambda: mean(X, "a") == 99, "convex hull"),
        (lambda: mean(X, "a") >= 99, "convex hull"),
        (lambda: [mean(X, "a") == 1, mean(X**2, "a") == 0.5], "convex hull"),
        (lambda: mean(X[1:], "a") == 0, "each of the 900"),
        (lambda: mean(np.abs, "a") == 1, "Only a Scheme"),
        (lambda: measured(log_ell("a"), 0, -1), "std_error"),
        (lambda: [SCALE, ell("a") + ell("b") <= 0.9], "contradict"),
        (lambda: [SCALE, ell("a") + ell("b") == 0.9], "contradict|No constants"),
        (lambda: log_ell(["a", "b"]) <= [1, 2, 3], "vector of 2"),
        (lambda: ell("a") <= cp.Parameter(), "no value"),
        (lambda: ell("a") <= MODEL.z[0], "variable"),
        (lambda: 2 * CAP * ell("a") <= 1, "on the right"),
        (lambda: ell("a") * (CAP * ell("b")) <= 1, "on the right"),
    ],
)
def test_bad_knowledge_is_explained(knowledge, message):
    with pytest.raises(elm.InputError, match=message):
        MODEL.solve(knowledge())


@pytest.mark.parametrize(("term", "value"), [(log_ell("b"), 0.45), (mean(X, "b"), 1.05)], ids=str)
def test_a_measurement_runs_from_an_equality_to_nothing(term, value):
    exact, nothing = MODEL.solve([SCALE, term == value], control_variates=True), MODEL.solve(SCALE)
    for error, limit in ((1e-9, exact), (1e6, nothing), (1e200, nothing)):
        found = MODEL.solve([SCALE, measured(term, value, error)])
        assert numbers(found) == pytest.approx(numbers(limit), abs=1e-6)


def test_measurements_set_the_scale_and_combine():
    fit = MODEL.solve([measured(log_ell("a"), 0, 0.3), measured(log_ell("a"), 0.5, 0.4)])
    assert (fit.log_ell["a"], fit.rel_error["a"]) == pytest.approx((0.18, 0.24))


@pytest.mark.parametrize(
    "write",
    [
        lambda p: ell("c") <= p,
        lambda p: ell("a") * p >= ell("c"),
        lambda p: ell("b") + ell("c") / p == 2.5,
        lambda p: ell("b") ** p <= 1 + p / 2,
        lambda p: mean(X, "c") == p,
        lambda p: measured(ell("c"), p, std_error=p / 100),
        lambda p: ell(["b", "c"]) <= [9, p],
    ],
)
def test_a_parameter_is_read_at_each_solve(write):
    parameter = cp.Parameter()
    known = write(parameter)
    for parameter.value in (1.8, 1.9):
        assert numbers(MODEL.solve([SCALE, known])) == numbers(
            MODEL.solve([SCALE, write(float(parameter.value))])
        )


def test_a_vector_reports_row_by_row():
    matrix, ends = cp.Parameter((2, 2), value=np.eye(2)), np.array([9, 0.62])
    rows = MODEL.solve([SCALE, log_ell("b") <= 9, log_ell("c") <= 0.62]).constraints[1:]
    for vector in (log_ell(["b", "c"]) @ matrix <= ends, MODEL.log_ell[1:] <= ends):
        report = MODEL.solve([SCALE, vector]).constraints[1]
        assert report.slack == pytest.approx([row.slack for row in rows], abs=1e-9)
        assert report.dual == pytest.approx([row.dual for row in rows])
        assert report.active.tolist() == [False, True]
        # As one number, each is what it was before it had rows.
        assert (
            report.active and report.slack < 1e-9 and f"{report.dual:.3g}" == f"{rows[1].dual:.3g}"
        )


def test_auxiliary_variables():
    t = cp.Variable()
    fit = MODEL.solve([SCALE, MODEL.log_ell[1] == t, MODEL.log_ell[2] == 1.7 * t])
    twin = MODEL.solve([SCALE, log_ell("c") == 1.7 * log_ell("b")])
    assert numbers(fit) == pytest.approx(numbers(twin), abs=1e-5) and t.value is None
    fit = MODEL.solve([SCALE, cp.abs(MODEL.log_ell[2]) <= t, t <= 0.6])
    assert fit.log_interval("c")[1] == pytest.approx(0.6, abs=1e-5) == fit.log_ell["c"]


@pytest.mark.parametrize("end", [1.9, 2.05])
@pytest.mark.parametrize("control_variates", [False, True])
def test_intervals_respect_curved_constraints(end, control_variates):
    known = [SCALE, ell("b") == 1.5]
    for bound in (
        ell("b") + ell("c") <= 1.5 + end,
        cp.square(MODEL.log_ell[2]) <= math.log(end) ** 2,
    ):
        fit = MODEL.solve([known, bound], control_variates=control_variates)
        assert fit.ell["c"] <= fit.interval("c", 0.9999)[1] == pytest.approx(end, rel=1e-5)


def test_a_test_uses_what_is_known():
    fit = MODEL.solve([SCALE, ell("b") == 1.5])
    assert (fit.test(ell("b") == 1.5).dof, fit.test(ell("b") == 1.6).p_value) == (0, 0)
    found = fit.log_estimate("c")
    verdict = fit.test([ell("c") == 2, ell("c") / ell("b") == 4 / 3])
    assert (verdict.dof, verdict.statistic) == pytest.approx(
        (1, ((found.value - math.log(2)) / found.std_error) ** 2)
    )
    with pytest.raises(elm.ConstraintError, match="Only equalities"):
        fit.test(ell("c") <= 2)


def test_the_profile_crosses_its_line_at_the_intervals_ends(rng):
    model = gaussian_model([0, 0.5], [1, 1], [4_000] * 2, rng, rho=0.9, chains=40)
    curve, line = plots.profile(model, SCALE, "b").lines[:2]
    heights = np.interp(model.solve(SCALE).log_interval("b"), *curve.get_data())
    assert heights == pytest.approx(line.get_ydata(), rel=0.02)


def first(x):
    return x


@pytest.mark.parametrize("n", [4_000, 400_000])
def test_a_scheme_takes_every_kind(n):
    def part(low, high):
        return lambda x: np.where((low <= x) & (x < high), stats.norm.logpdf(x), -np.inf)

    densities = [
        elm.Density("wide", stats.norm(0, 2).logpdf, lambda n, rng: rng.normal(0, 2, n), 0),
        elm.Density("rest", part(-np.inf, 2)),
        elm.Density("target", part(2, np.inf)),
    ]
    knowledge = [
        sum(ell(["rest", "target"])) == 1,
        mean(first, "wide") == 0,
        measured(ell("target"), 0.0228, 0.01),
        ell("target") <= CAP,
    ]
    event = elm.Exceeds(lambda x: x[:, 0], [stats.norm()], 2)
    result = elm.estimate(event, elm.Scheme(densities, knowledge), n=n)
    assert abs(result.log_probability - stats.norm.logsf(2)) < 4 * result.rel_error
    assert result.rel_error < elm.estimate(event, elm.Scheme(densities), n=n).rel_error
    assert result.model.solve(result.scheme.knowledge).ell["target"] == result.probability
