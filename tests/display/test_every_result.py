"""Every plot, summary and ``to_dict`` takes every kind of result, and labels it truly."""

import enum
import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import elmcvx as elm
from elmcvx import plots
from elmcvx.cli import main
from elmcvx.inference.estimates import Estimate

N = stats.norm()
pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")


def two_parts(a, b):
    return {"first": a + b / 2, "second": b - a / 2}


def run(event, method="auto", calls=2_000):
    return elm.estimate(event, method, max_evaluations=calls)


RESULTS = {
    "sum": lambda: run(elm.SumExceeds([stats.expon()] * 3, 12), calls=5_000),
    "compound": lambda: run(elm.CompoundExceeds(stats.poisson(2), stats.expon(), 12), calls=9_000),
    "exact": lambda: run(elm.SumExceeds([N], 3)),
    "surrogate": lambda: run(elm.Exceeds(lambda x: x.sum(axis=1), [N] * 2, 5), calls=100),
    "mixtures": lambda: run(elm.Below(lambda x: x.sum(axis=1), [N] * 2, -5), "mixtures"),
    "system": lambda: run(elm.Exceeds(two_parts, {"a": N, "b": N}, 4, system="any"), calls=100),
    "planes": lambda: run(elm.Exceeds(lambda x: x, [N] * 10, 4, system="any"), calls=300),
    "tree": lambda: run(elm.Exceeds(lambda x: x, [stats.bernoulli(0.01)] * 3, 1, system=2)),
    "baseline": lambda: run(elm.Exceeds(lambda x: x[:, 0], [N], 1), "crude"),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def assert_shown(result):
    assert json.loads(json.dumps(result.to_dict(0.9), allow_nan=False))
    assert repr(result) == result.summary().text() and "<table" in result._repr_html_()


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result(kind):
    assert_shown(result := RESULTS[kind]())
    assert "90%" in result.summary(0.9).text()
    assert plots.comparison({kind: result}, result.probability).lines
    if kind in ("compound", "baseline"):
        with pytest.raises(elm.InputError):
            plots.importance(result)
    else:
        assert plots.importance(result).patches
    if fit := result.fit:
        assert_shown(fit)
        assert "90% interval" in fit.summary(0.9).text()
        first = result.points.reshape(len(result.points), -1)[:, 0]
        assert plots.overlap(fit).figure and plots.connectivity(result.model).figure
        assert plots.masses(fit, first, "target").figure
        assert plots.tail_curve(result.tail_curve([1.0, 4.0])).lines


def test_a_study_a_quantile_and_an_evidence():
    event, x = elm.SumExceeds([stats.expon()] * 2, 9), np.random.default_rng(0).normal(size=400)
    study = elm.replicate(event, runs=2, n=500)
    for found in (
        study,
        elm.quantile(event, 0.01, n=2_000),
        elm.evidence(x, lambda x: N.logpdf(x[:, 0])),
    ):
        assert_shown(found)
    assert plots.comparison({"study": study}, 1e-3).lines


def test_a_threshold_beyond_the_draws_is_drawn_as_unknown():
    curve = RESULTS["mixtures"]().tail_curve([-5, -5.5, -40])
    ax = plots.tail_curve(curve)
    assert np.isfinite(ax.lines[0].get_ydata()).sum() == 2
    each = (*curve.estimates[:2], Estimate(-30.0, np.inf))
    curve = replace(curve, _logs=curve.estimates.with_entries(each, ()))
    assert "error unknown" in plots.tail_curve(curve).get_legend_handles_labels()[1]


def test_a_histogram_of_any_data_has_a_neutral_label():
    x = np.random.default_rng(0).normal(size=500)
    histogram = elm.Model(np.zeros((1, 500)), [500]).solve().histogram(x, [-1, 0, 1], 0)
    assert "kT" not in plots.histogram(histogram).get_ylabel()


def test_importances_that_are_noise_are_left_out_of_the_summary():
    event = elm.Exceeds(lambda x: np.exp(x).sum(axis=1), [N] * 10, 50)  # Each is truly 0.1.
    runs = [elm.estimate(event, "mixtures", max_evaluations=1_000, rng=seed) for seed in range(4)]
    noisy = [result for result in runs if np.ptp([*result.importance.values()]) > 0.15]
    assert noisy and not any("importance" in repr(result) for result in noisy)
    assert "importance" in repr(RESULTS["mixtures"]())


def test_a_schemes_constant_above_1_is_no_probability():
    def log_weight(x):
        return np.zeros(len(x))

    densities = [
        elm.Density("inputs", log_weight, lambda n, rng: rng.normal(size=(n, 1)), 0.0),
        elm.Density("target", lambda x: log_weight(x) + np.log(2.5)),
    ]
    with pytest.warns(elm.ElmWarning, match="2.5"):
        elm.estimate(elm.Exceeds(lambda x: x[:, 0], [N], 0), elm.Scheme(densities, n=1_000))


def test_earlier_calls_at_another_constant_are_passed_over():
    def event(factor):
        return elm.Exceeds(lambda x, factor: factor * x, {"x": N, "factor": factor}, 3)

    with pytest.warns(elm.ElmWarning, match="passed over"):
        result = elm.estimate(event(1.05), max_evaluations=100, start=run(event(1), calls=100))
    assert result.probability == pytest.approx(N.sf(3 / 1.05), rel=0.05)


class Part(enum.Enum):
    LEFT, RIGHT = 1, 2


@pytest.mark.parametrize("names", [[*Part], [("span", (1, 2)), ("span", (2, 3))]])
def test_a_store_takes_parts_of_any_name(names, tmp_path):
    event = elm.Exceeds(lambda x: dict(zip(names, x.T)), [N] * 2, 3, system=[names[:1], names[1:]])
    first, again = (elm.estimate(event, max_evaluations=100, store=tmp_path / "s") for _ in "12")
    assert again.probability == first.probability and [*again.parts] == names
    assert [*elm.estimate(event, max_evaluations=100, start=tmp_path / "s").parts] == names


def test_a_quantile_at_an_atom_is_the_atom():
    layer = elm.layer(stats.pareto(1.2, scale=1e7), 4e7, 6e7)
    event = elm.CompoundExceeds(stats.poisson(0.3), layer)
    assert [elm.quantile(event, p, n=4_000).value for p in (0.002, 0.4)] == [6e7, 0]


def test_the_command_hints_at_the_other_tail(capsys):
    assert main(["quantile", "expon()", "--probability", "0.995"]) == 0
    assert "did you mean 0.005?" in capsys.readouterr().err
