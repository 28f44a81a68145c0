"""Scores that return their parts."""

import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.audit import systems
from benchmarks.audit.black_boxes import Paraboloids
from benchmarks.problems import HARD
from elmcvx.rare.events.earlier import store_of
from tests.statistics import assert_near, assert_right, quiet_study

NORMAL, SAMPLE = stats.norm(), Path(__file__).parents[1] / "stores" / "format-2.db"
INPUTS = {"s": stats.norm(2.4e8, 2e7), "w": stats.norm(0.01, 0.001)}
LIMITS, SF = {"deflection": 0.014, "stress": 3.1e8}, NORMAL.sf
STRESS, DEFLECTION = SF(3.5), SF(4)
EITHER = STRESS + DEFLECTION - STRESS * DEFLECTION


def beam(s, w):
    return {"stress": s, "deflection": w}


def same(x):
    return x


BEAM = elm.Exceeds(beam, INPUTS, LIMITS, system="any")


@pytest.mark.parametrize("calls", [150, 30_000])
def test_parts_in_unlike_units(calls):
    result = elm.estimate(BEAM, max_evaluations=calls)
    assert_near(result, np.log(EITHER))
    assert result.rel_error < 0.02 and result.evaluations == calls == len(result.scored[1])
    expected = {"stress": STRESS / EITHER, "deflection": DEFLECTION / EITHER}
    assert dict(result.parts) == pytest.approx(expected, abs=0.02)
    assert result.design_points["deflection"] == pytest.approx({"s": 2.4e8, "w": 0.014}, rel=0.01)
    assert result.importance["s"] == pytest.approx(expected["stress"], abs=0.02)
    assert "where stress fails" in str(result) and f"auto ({result.scheme.family.label})" in str(
        result
    )
    assert json.dumps(result.to_dict()) and pickle.loads(pickle.dumps(result)).parts == result.parts


@pytest.mark.parametrize("calls", [200, 25_000])
@pytest.mark.parametrize(
    ("rule", "truth"),
    [
        ("all", SF(2) ** 3),
        (2, stats.binom(3, SF(2)).sf(1)),
        ([[0, 1], [0, 2]], SF(2) * stats.binom(2, SF(2)).sf(0)),
    ],
)
def test_the_rules(rule, truth, calls):
    event = elm.Below(lambda x: (2 - x) * [1e-6, 1, 1e6], [NORMAL] * 3, 0, system=rule)
    assert_near(result := elm.estimate(event, max_evaluations=calls), np.log(truth))
    assert result.rel_error < 0.05
    assert sum(result.parts.values()) == pytest.approx(3 if rule == "all" else 2, abs=0.05)
    assert np.sort(result.design_points[0]) == pytest.approx([2 * (rule == "all"), 2, 2], abs=0.05)


@pytest.mark.long
def test_a_parts_unit_changes_nothing():
    plain, scaled = (systems.problem(np.random.default_rng(3), 150, scale) for scale in (1, 3e7))
    assert scaled.solve().value == pytest.approx(plain.solve().value, abs=1e-6)


def test_many_linear_parts_are_half_spaces(rng):
    ways = np.tril(np.ones((60, 60))) / np.sqrt(60)
    lengths = np.linalg.norm(ways := np.vstack([ways, -ways]), axis=1)
    truth, error = Paraboloids(ways / lengths[:, None], ways, 0 * lengths, 4 / lengths).union(rng)
    event = elm.Exceeds(lambda x: x @ ways.T, [NORMAL] * 60, 4, system="any")
    assert_right(study := quiet_study(event, max_evaluations=600), truth, 4 * error)
    assert study.rel_error < 0.03 and "part 59" in study.results[0].model.names
    # A rising function of each part, with its threshold, is the same event.
    bent = elm.Exceeds(lambda x: np.sinh(x @ ways.T / 3), [NORMAL] * 60, np.sinh(4 / 3), system=1)
    assert_near(result := elm.estimate(bent, max_evaluations=1_000), truth)
    assert result.scheme.family.label == "half-spaces" and result.rel_error < 0.05


@pytest.mark.long
def test_many_curved_parts_share_a_kernel(rng):
    """A run follows another path on another processor, so the test is of many runs' coverage."""
    parts = Paraboloids.random(rng, 4, 15, 3.5)
    event = elm.Exceeds(parts.margins, [NORMAL] * 4, 0, system="any")
    study = quiet_study(event, runs=5, max_evaluations=300)
    assert_right(study, parts.union(rng)[0], floor=0.004)
    for result in study.results:  # Its errors have heavy tails, and so must its intervals.
        assert np.ptp(result.log_interval(0.9999)) > 2 * 4.1 * result.rel_error
    assert study.reported_rel_error < 0.02


def test_a_common_gamma_has_a_quantile_and_a_curve():
    event = elm.Exceeds(same, [NORMAL] * 3, system="any")
    found = elm.quantile(event, 1e-4, max_evaluations=10_000)
    assert abs(found.value - NORMAL.isf(1e-4 / 3)) < 4 * found.std_error < 0.1
    curve = elm.estimate(event.at(3.0)).tail_curve([3.2])
    assert abs(curve.log_probability[0] - np.log(3 * SF(3.2))) < 4 * curve.rel_error[0] < 0.2


def test_the_form_of_the_call_changes_no_number():
    expected = elm.estimate(BEAM, max_evaluations=100).probability
    one_by_one = elm.Exceeds(
        lambda s, w: [s, w], INPUTS, [3.1e8, 0.014], system=[[0], [1]], vectorized=False
    )
    assert elm.estimate(one_by_one, max_evaluations=100).probability == pytest.approx(
        expected, rel=0.03
    )
    with ThreadPoolExecutor(3) as pool:
        assert elm.estimate(BEAM, max_evaluations=100, executor=pool).probability == expected


def test_a_store_keeps_the_parts(tmp_path):
    calls = []
    event = elm.Exceeds(
        lambda s, w: calls.append(len(s)) or beam(s, w), INPUTS, LIMITS, system="any"
    )
    first, again = (
        elm.estimate(event, max_evaluations=100, store=tmp_path / "a.db") for _ in range(2)
    )
    assert again.probability == first.probability and sum(calls) == 102
    with pytest.raises(elm.InputError, match="holds a system's parts"):
        elm.estimate(elm.Exceeds(lambda s, w: s, INPUTS, 3e8), store=tmp_path / "a.db")


def test_a_store_of_format_2_opens_whole(tmp_path):
    path = shutil.copy(SAMPLE, tmp_path)
    event = elm.Exceeds(beam, INPUTS, LIMITS, system="any", on_failure="safe")
    with closing(store_of(event, path)) as store:
        points, answer = store.calls
    assert answer.parts == ("stress", "deflection") and len(points) == 30
    failed = points[:, 1] < 0.009
    assert failed.any() and np.isnan(answer.values[failed]).all()
    assert np.array_equal(answer.values[~failed], points[~failed])
    assert_near(elm.estimate(BEAM, max_evaluations=100, start=path), np.log(EITHER))


@pytest.mark.parametrize(
    ("score", "options", "message"),
    [
        (same, {}, "system="),
        (same, {"system": "some"}, "cut sets"),
        (same, {"system": [0, 1]}, "cut sets"),
        (same, {"system": 3}, "needs more"),
        (same, {"system": [[0, 2]]}, "no part 2"),
        (same, {"system": "any", "gamma": [1, 2, 3]}, "3 numbers"),
        (np.transpose, {"system": "any", "pieces": 1}, "column_stack"),
    ],
)
def test_a_bad_system_is_explained(score, options, message):
    with pytest.raises(elm.InputError, match=message):
        elm.estimate(
            elm.Exceeds(score, [NORMAL] * 2, **{"gamma": 3} | options), max_evaluations=100
        )


@pytest.mark.long
def test_a_folded_score_is_unfolded_or_warns(rng):
    parts, units = Paraboloids.random(rng, 8, 10, 4), 10 ** rng.uniform(-3, 3, 10)
    event = elm.Exceeds(lambda x: (units * parts.margins(x)).max(axis=1), [NORMAL] * 8, 0)
    assert_near(result := elm.estimate(event, max_evaluations=2_000), parts.union(rng)[0])
    assert result.rel_error < 0.06
    with pytest.warns(elm.ElmWarning, match="system="):
        elm.estimate(event, max_evaluations=300)


@pytest.mark.long
def test_fifty_regions_are_all_found():
    problem = HARD["50 regions"]
    study = quiet_study(problem.event, runs=6, max_evaluations=30_000)
    assert_right(study, np.log(problem.probability))
    assert study.rel_error < 0.02
