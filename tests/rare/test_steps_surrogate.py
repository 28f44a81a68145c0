"""Each optional step of the surrogate does its job, and the job is left undone without it."""

import logging
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.problems import HARD, REFERENCE, largest, total
from benchmarks.simulators import COSTLY
from elmcvx.inference.estimates import Estimate
from elmcvx.rare.exploring.regions import Regions
from elmcvx.rare.surrogate import folds, pilot
from elmcvx.rare.surrogate.acquisition import candidates, refine_boundary
from elmcvx.rare.surrogate.cloud import sized_cloud
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.rare.surrogate.predictor import Fitter
from elmcvx.rare.surrogate.scanning import scan
from elmcvx.rare.surrogate.schedule import Schedule
from elmcvx.rare.surrogate.settings import USUAL
from tests.steps import request, with_and_without

pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")

NORMALS = [stats.norm()] * 2
HIDDEN = HARD["hidden diagonal, d = 10"].event
"""The slope leads to x₀ = 6, but a region at the distance 4.5 holds nearly all the probability."""
DIAGONAL = np.array([0, 1, 1, 1, 1, 0, 0, 0, 0, 0]) / 2
WAVES = elm.Exceeds(lambda x: np.sin(x[:, 0]) * np.cos(x[:, 1]), NORMALS, 0.3)
FOLDED = elm.Exceeds(largest, [stats.norm()] * 8, 4)


def learnt(event, settings, rng, steps):
    learner = Learner.started(request(event, rng), settings, 30)
    for _ in range(steps):
        refine_boundary(learner, room=8)
    return learner


@pytest.mark.parametrize(
    ("step", "event"),
    [
        ("warps", elm.Exceeds(lambda x: np.exp(3 * x.sum(axis=1)), [stats.norm()] * 4, 1)),
        ("smoothness", WAVES),
        (
            "own_units",
            elm.Exceeds(lambda x: np.square(x - 0.5).sum(axis=1), [stats.uniform()] * 3, 0.4),
        ),
        ("free_rows", elm.Exceeds(lambda x: np.sin(x.sum(axis=1) / 2), [stats.norm()] * 5, 0.3)),
    ],
)
def test_each_form_of_process_has_a_score_that_needs_it(step, event):
    def misclassified(settings, rng):
        points, probes = np.split(rng.uniform(-3, 3, (10_080, event.d)), [80])
        # Free rows start at random, and a lucky fit of them can stand in for any other form.
        settings = settings if step == "free_rows" else replace(settings, free_rows=False)
        own = request(event, rng)
        values, fitter = own.scorer.parts(points), Fitter(own, settings, points)
        for _ in range(4):
            (process,) = fitter.fitted(points, values, tune=True)
        is_hit = event.score(event.inputs.from_normal(probes)) >= event.gamma
        return np.mean((process.mean(probes)[:, 0] >= 0) != is_hit)

    found, lacking = with_and_without(step, misclassified)
    assert found < lacking / 2


def test_a_restart_frees_a_kernel_that_no_gradient_can_move():
    def correlation_with_the_truth(settings, rng):
        points, others = rng.uniform(-3, 3, (2, 60, 2))
        values, fitter = WAVES.score(points)[:, None], Fitter(request(WAVES, rng), settings, points)
        (first,) = fitter.fitted(points, values, tune=False)
        # This kernel takes the scores for pure noise, and the likelihood is flat there.
        stuck = replace(first.kernel, sizes=np.array([-9.0, -14.0, 0.0]))
        fitter._last = [replace(first, kernel=stuck)]
        (last,) = fitter.fitted(points, values, tune=True)
        return np.corrcoef(last.mean(others)[:, 0], WAVES.score(others))[0, 1]

    restarted, stuck = with_and_without("kernel_restarts", correlation_with_the_truth)
    assert stuck < 0.8 < 0.95 < restarted


def test_a_cliff_does_not_make_the_origin_look_near_to_failure():
    """A margin is meant to be a distance, and the cliff's own slope would shrink it."""
    event = elm.Exceeds(lambda x: np.tanh(3 * (x[:, 0] - 4)) + x[:, 0] / 100, NORMALS, 0.04)

    def share_of_the_true_distance(settings, rng):
        return -learnt(event, settings, rng, steps=5).predictor.margin(np.zeros((1, 2)))[0] / 4

    capped, uncapped = with_and_without("secant_slopes", share_of_the_true_distance)
    assert 1.1 * uncapped < capped < 1


def test_part_of_a_batch_goes_where_a_capped_process_would_never_look():
    def farthest_from_the_boundary(settings, rng):
        learner = learnt(COSTLY["four-branch, 6"].event, settings, rng, steps=1)
        learner.cap, learner.misclassified, predictor = 1e-3, 1.0, learner.predictor
        with mock.patch.object(learner, "add") as add:
            refine_boundary(learner, room=8)
        return -predictor.margin(add.call_args.args[0]).min()

    uncapped, capped = with_and_without("uncapped_share", farthest_from_the_boundary)
    assert capped < 0.01 < uncapped


def test_a_known_hit_leads_to_a_region_that_the_predicted_slope_misses():
    def distance_of_the_event(settings, rng):
        learner = learnt(HIDDEN, settings, rng, steps=3)
        learner.add(4.6 * DIAGONAL[None], may_tune=False)
        candidates(learner, learner.cap)
        return learner.radius

    seeded, unseeded = with_and_without("seeds_from_hits", distance_of_the_event)
    assert seeded == pytest.approx(4.6) and unseeded > 4.8


def test_images_find_a_far_side_that_no_slope_leads_to():
    event = elm.Exceeds(lambda x: np.maximum(x[:, 0], -20 * x[:, 0] - 76), [stats.norm()] * 20, 4)

    def hits_on_the_far_side(settings, rng):
        learner = learnt(event, replace(USUAL, cloud_pilot=settings), rng, steps=3)
        scan(learner, 2)
        (found,) = learner.scanned
        return np.count_nonzero((found.scores >= 4) & (found.points[:, 0] < 0))

    found, missed = with_and_without("images", hits_on_the_far_side)
    assert found > 0 == missed


def test_an_unexpected_hit_is_followed_to_its_design_point(rng):
    schedule = Schedule.of(request(HIDDEN, rng, 1_000), 1_000, USUAL)
    schedule.learn(lambda: len(schedule.regions.planes) > 0)
    hits = schedule.learner.hits
    assert 4.5 < np.linalg.norm(hits[hits @ DIAGONAL > 4.5], axis=1).min() < 4.8


def test_candidates_are_moved_onto_a_boundary_that_few_draws_fall_on():
    def share_on_the_boundary(settings, rng):
        learner = learnt(elm.Exceeds(total, NORMALS, 5), settings, rng, steps=2)
        return np.mean(np.abs(total(candidates(learner, np.inf)) - 5) < 0.02)

    moved, drawn = with_and_without("boundary_candidates", share_on_the_boundary)
    assert drawn < 0.15 and moved > 0.45


def test_calls_that_learning_does_not_need_make_the_scan_thicker():
    def scanned(settings, rng):
        schedule = Schedule.of(request(elm.Exceeds(total, NORMALS, 5), rng), 300, settings)
        schedule.learn()
        return schedule.learner.scanned_count

    thick, thin = with_and_without("later_scans", scanned)
    assert thin < USUAL.patience < thick


def before_most_of_the_learning(settings, rng):
    """Return the scheme that took over by then, if any did, and the hits so far."""
    own, learn = request(FOLDED, rng, 700), Schedule.learn
    settings = replace(settings, first_scan=0.05, scan_share=0.03)

    def until_scanned(schedule, is_ended=None):
        if is_ended:
            learn(schedule, lambda: is_ended() or bool(schedule.learner.scanned))

    scheme, stop = None, mock.patch.object(pilot, "sized_cloud", side_effect=LookupError)
    with (
        mock.patch.object(Schedule, "learn", until_scanned),
        stop,
        suppress(LookupError, elm.SamplingError),
    ):
        scheme = pilot.learnt(own, settings)
    points = own.scorer.ledger.calls()[0]
    return scheme, points[largest(points) >= 4]


def test_a_search_reaches_the_design_point_of_every_region():
    def regions_reached(settings, rng):
        hits = before_most_of_the_learning(settings, rng)[1]
        return len(set(hits[np.linalg.norm(hits, axis=1) < 4.5].argmax(axis=1)))

    searched, unsearched = with_and_without("region_search", regions_reached)
    assert searched == 8 and unsearched < 6


def test_planes_take_over_before_calls_are_spent_on_learning_that_they_need():
    early, late = with_and_without(
        "early_planes", lambda *own: before_most_of_the_learning(*own)[0]
    )
    assert early.family.label == "half-spaces" and late is None


def test_a_cloud_grows_towards_a_fine_target():
    def error(settings, rng):
        learner = learnt(elm.Exceeds(total, [stats.norm()] * 10, 12), settings, rng, steps=1)
        return sized_cloud(learner, 100, target=1e-3)[0].error

    grown, small = with_and_without("cloud_growth", error)
    assert grown < small / 1.3


@pytest.fixture(scope="module")
def smooth():
    return elm.estimate(
        elm.Exceeds(total, [stats.norm()] * 3, 6), max_evaluations=100
    ).scheme.family


def test_checks_in_the_safe_bulk_settle_the_uncertainty_there(smooth):
    cloud = replace(
        smooth.cloud, wrong=np.where(smooth.cloud.margins < -3, 1e-3, smooth.cloud.wrong)
    )
    family, before = (
        replace(smooth, cloud=cloud, picking=cloud.picking(50)),
        smooth.learner.predictor,
    )

    def error(settings, rng):
        checks = family.sample(family.picking, 50, rng)
        family.scorer(checks[:, :-1])
        with mock.patch.object(family.learner, "settings", settings):
            return family.judged(Estimate(0.0, 0.0), 50, checks, None)[0].std_error

    refitted, plain = with_and_without("bulk_refit", error)
    assert refitted < plain / 3 and family.learner.predictor is before


@pytest.mark.parametrize(
    ("state", "expected_error", "sign"),
    [
        ({}, 0.1, None),
        ({"was_wrong": True}, 0.0, "even a thin scan"),
        ({"was_wrong": True, "scanned_count": 100}, 0.0, None),
        ({"was_wrong": True, "scanned_count": 100, "misclassified": 0.03}, 0.0, "has not settled"),
        ({"misclassified": 0.3}, 0.1, "far from settled"),
        ({"misclassified": 0.3}, 0.0, None),
    ],
)
def test_each_sign_of_a_missed_region(smooth, rng, state, expected_error, sign):
    settled = {"misclassified": 0.0, "was_wrong": False, "scanned_count": 10}
    learner = SimpleNamespace(**vars(smooth.learner) | settled | state)
    regions = Regions.of(smooth.learner.scorer, USUAL.cloud_pilot, rng)
    found = folds.sign_of_a_missed_region(learner, regions, expected_error)
    assert found is None if sign is None else sign in found


def test_the_log_says_why_a_run_chose_its_method_and_stopped_learning(caplog):
    with caplog.at_level(logging.INFO, "elmcvx"):
        elm.estimate(REFERENCE["RP22"].event, rel_error=0.1)
    assert "LinearParts does not apply: it needs a series system" in caplog.text
    assert "because the boundary has settled" in caplog.text
    assert "Chose the 'surrogate' scheme" in caplog.text
