"""Text, HTML, LaTeX and plots."""

import math

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import elmcvx as elm
from elmcvx import ell, homogeneous, log_ell, plots, reference

ODD = "<b>$x_1 & 50%\\"
KNOWLEDGE = [ell("a") == 1, ell("c") <= 1.85, homogeneous()]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_constraint_shows_in_both_ell_and_z():
    latex = (ell("a") <= 10 * ell("b"))._repr_latex_()
    assert r"\ell_{\text{a}} \le 10\,\ell_{\text{b}}" in latex
    assert r"-z_{\text{a}} + z_{\text{b}} \le" in latex


def test_a_model_shows_its_constraints(model):
    statement = model.show([*KNOWLEDGE, model.z[0] <= 9])
    assert "subject to  ℓ[a] = 1" in repr(statement) and "c - z[a] = -log λ[a]" in repr(statement)
    assert r"\lambda \cdot z = 0" in statement._repr_latex_()


def test_names_and_labels_stay_text(model):
    named = elm.Model(model.log_weights, model.counts, [ODD, "b", "c"])
    known = (ell(ODD) == 1).with_label(ODD)
    html = named.solve([known])._repr_html_()
    assert ODD not in html and html.count("&lt;b&gt;$x_1 &amp; 50%") == 3
    for latex in (known._repr_latex_(), named.show([known])._repr_latex_()):
        assert latex.count("$") - latex.count(r"\$") == 2 and "<" not in latex
        assert r"\$\text{x}\_\text{1 }\&\text{ 50}\%\backslash" in latex


def test_a_fit_shows_estimates_duals_and_warnings(model):
    with pytest.warns(elm.ElmWarning):
        fit = model.solve([log_ell("a") == -2_000, ell("c") <= ell("a")])
    for text in (repr(fit), fit._repr_html_()):
        assert "2.576536e-869" in text and f"{fit.constraints[1].dual:.3g}" in text
        assert "95% interval" in text and "contradicts" in text


def test_contours_mark_the_optimum_and_the_active_bound(model):
    given = pyplot.subplots()[1]
    ax, fit = plots.contours(model, KNOWLEDGE, ax=given), model.solve(KNOWLEDGE)
    assert ax is given and [line.get_label() for line in ax.lines] == [
        "ℓ[c] ≤ 1.85",
        "least D",
        "optimum",
    ]
    assert ax.lines[-1].get_xydata()[0] == pytest.approx([fit.log_ell["b"], math.log(1.85)])


def test_a_profile_is_convex_and_stops_at_the_bound(model):
    x, y = plots.profile(model, KNOWLEDGE, "c").lines[0].get_data()
    assert x[-1] == pytest.approx(math.log(1.85)) and y[-1] == pytest.approx(0, abs=1e-6)
    assert np.all(np.diff(y, 2) > 0)
    with pytest.raises(elm.InputError, match="no profile"):
        plots.profile(model, KNOWLEDGE, "a")


def test_plots_of_the_sample(model):
    named = elm.Model(model.log_weights, model.counts, [ODD, "$^$", "c"], np.arange(900) // 100)
    fit = named.solve()
    drawn = [
        plots.overlap(fit),
        plots.connectivity(named),
        plots.traces(named, np.arange(900), "$^$"),
    ]
    for ax in drawn:
        ax.figure.canvas.draw()
    assert np.array_equal(drawn[0].images[0].get_array(), fit.overlap)
    assert len(drawn[1].texts) == 3 + 6
    assert [line.get_ydata()[0] for line in drawn[2].lines] == [300, 400]


def test_plots_of_results():
    cell = reference.cells()[0.8, 50]
    result, study = elm.estimate(cell.event, n=4_000), elm.replicate(cell.event, "B", 3, n=2_000)
    curve = result.tail_curve([50, 45])
    heights = plots.tail_curve(curve).lines[0].get_ydata()
    assert heights == pytest.approx(np.log10(curve.probability[::-1]))
    ax = plots.comparison({"auto": result, "B": study}, cell.probability)
    assert ax.lines[1].get_xdata() == pytest.approx(result.probability / cell.probability)
    assert len(ax.lines[2].get_xdata()) == 3
    assert (
        "<table" in result._repr_html_()
        and "RTVP" in repr(study)
        and "nominal" in repr(result.scheme)
    )


@pytest.mark.parametrize("gammas", [[49, 50], [45, 50], [40, 70]])
def test_a_tail_curve_has_round_ticks(gammas):
    curve = elm.estimate(reference.cells()[0.8, 50].event, n=4_000).tail_curve(gammas)
    low, high = (ax := plots.tail_curve(curve)).get_ylim()
    shown = [10**tick for tick in ax.get_yticks() if low <= tick <= high]
    assert len(shown) >= 2 and shown == pytest.approx(
        [float(f"{p:.2g}") for p in shown], rel=1e-9, abs=0
    )


def test_a_large_offset_does_not_hide_a_quantiles_digits():
    found = elm.quantile(elm.SumExceeds([stats.norm(1e9)] * 4), 1e-5, n=4_000)
    assert "4000000008.5" in repr(found) and "4000000008.9" in repr(found.shortfall)
