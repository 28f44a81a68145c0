"""Each optional step of a search does its job, and the job is left undone without it."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.problems import HARD, REFERENCE
from benchmarks.simulators import COSTLY
from elmcvx import heuristics
from elmcvx.bayes.finishing import Finish
from elmcvx.bayes.halves import Split
from elmcvx.bayes.references import references
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.exploring.adaptation import adapt
from elmcvx.rare.exploring.calls import Calls
from elmcvx.rare.exploring.survey import search
from elmcvx.rare.schemes.plan import Plan, Request
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.rare.surrogate.predictor import Fitter
from elmcvx.rare.surrogate.schedule import Schedule
from elmcvx.samplers.draws import Draws

pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")

NORMALS = [stats.norm()] * 2
HIDDEN = HARD["hidden diagonal, d = 10"].event
"""The slope leads to x₀ = 6, but a region at the distance 4.5 holds nearly all the probability."""
DIAGONAL = np.array([0, 1, 1, 1, 1, 0, 0, 0, 0, 0]) / 2


def with_and_without(step, measure):
    """Return what ``measure(rng)`` finds with every step, and then with this one left out."""
    found = []
    for settings in (heuristics.Settings(), heuristics.Settings(**{step: False})):
        with mock.patch.object(heuristics, "USUAL", settings):
            found.append(measure(np.random.default_rng(0)))
    return found


def request(event, rng, calls=300):
    return Request(Scorer(event), Plan.of(None, None, calls), rng)


def learnt(event, rng, steps):
    learner = Learner.started(request(event, rng), 30)
    for _ in range(steps):
        learner.step(room=8)
    return learner


def test_the_opposite_point_finds_a_far_side_that_no_slope_leads_to():
    event = elm.Exceeds(lambda x: np.maximum(x[:, 0], -20 * x[:, 0] - 76), [stats.norm()] * 20, 4)

    def hits_on_the_far_side(rng):
        schedule = replace(Schedule.of(request(event, rng), 100), scans=0, looks=0)
        schedule.learn()
        return np.count_nonzero(schedule.learner.hits[:, 0] < 0)

    found, missed = with_and_without("opposite_point", hits_on_the_far_side)
    assert found > 0 == missed


def test_a_surprise_is_followed_to_its_design_point():
    def nearest_hit(rng):
        learner = learnt(HIDDEN, rng, steps=1)
        assert learner.scan(100)
        return np.linalg.norm(learner.hits, axis=1).min()

    stepped, bisected = with_and_without("design_point_step", nearest_hit)
    assert 4.5 < stepped < 4.7 < 5 < bisected


def test_a_known_hit_leads_to_a_region_that_the_predicted_slope_misses():
    def distance_of_the_event(rng):
        learner = learnt(HIDDEN, rng, steps=3)
        learner.add(4.6 * DIAGONAL[None], may_tune=False)
        learner._chosen(8, learner.cap, learner.points[:0])
        return learner.radius

    seeded, unseeded = with_and_without("seeds_from_hits", distance_of_the_event)
    assert seeded == pytest.approx(4.6) and unseeded > 4.8


def test_a_cliff_does_not_make_the_origin_look_near_to_failure():
    """A margin is meant to be a distance, and the cliff's own slope would shrink it."""
    event = elm.Exceeds(lambda x: np.tanh(3 * (x[:, 0] - 4)) + x[:, 0] / 100, NORMALS, 0.04)

    def share_of_the_true_distance(rng):
        return -learnt(event, rng, steps=5).predictor.margin(np.zeros((1, 2)))[0] / 4

    capped, uncapped = with_and_without("secant_slopes", share_of_the_true_distance)
    assert 1.1 * uncapped < capped < 1


def test_part_of_a_batch_goes_where_a_capped_process_would_never_look():
    def farthest_from_the_boundary(rng):
        learner = learnt(COSTLY["four-branch, 6"].event, rng, steps=1)
        learner.cap, learner.doubt, predictor = 1e-3, 1.0, learner.predictor
        with mock.patch.object(learner, "add") as add:
            learner.step(room=8)
        return -predictor.margin(add.call_args.args[0]).min()

    uncapped, capped = with_and_without("uncapped_share", farthest_from_the_boundary)
    assert capped < 0.01 < uncapped


def test_a_new_form_that_unsettles_the_boundary_is_undone():
    def keeps_the_wild_form(rng):
        learner = learnt(REFERENCE["RP22"].event, rng, steps=1)
        (sound,), fitter = learner.predictor.processes, learner._fitter
        wild = replace(sound, form=replace(sound.form, nu=0.5), sizes=1e6 * sound.sizes)
        fitter._untuned, fitter._last = [sound], [wild]
        learner.predictor, learner.doubt = replace(learner.predictor, processes=(wild,)), 1e-3
        with mock.patch.object(learner, "add"):
            learner.step(room=8)
        return fitter._last == [wild]

    assert with_and_without("undo_wild_form", keeps_the_wild_form) == [False, True]


def test_a_restart_frees_a_kernel_that_no_gradient_can_move():
    event = elm.Exceeds(lambda x: np.sin(x[:, 0]) * np.cos(x[:, 1]), NORMALS, 0.9)

    def correlation_with_the_truth(rng):
        points, others = rng.uniform(-3, 3, (2, 60, 2))
        values, fitter = event.score(points)[:, None], Fitter(request(event, rng), points)
        (first,) = fitter.fitted(points, values, tune=False)
        # This kernel takes the scores for pure noise, and the likelihood is flat there.
        stuck = replace(first.kernel, sizes=np.array([-9.0, -14.0, 0.0]))
        fitter._last = [replace(first, kernel=stuck)]
        (last,) = fitter.fitted(points, values, tune=True)
        return np.corrcoef(last.mean(others)[:, 0], event.score(others))[0, 1]

    restarted, stuck = with_and_without("kernel_restarts", correlation_with_the_truth)
    assert stuck < 0.8 < 0.95 < restarted


def test_a_final_refit_lowers_the_variance_of_the_weights():
    event = REFERENCE["RP107"].event

    def second_moment(rng):
        calls = Calls(Scorer(event), heuristics.USUAL)
        fitted = adapt(search(calls, 30_000, 30_000, rng), 30_000, rng).fitted
        # E_q[w²] is the mean of w = 1 / q over the event itself, whose draws are exact.
        across = np.random.default_rng(0).standard_normal((20_000, 10))
        along = stats.norm.isf(stats.norm.sf(5) * np.linspace(1e-4, 1, 20_000))
        points = across - across.mean(axis=1, keepdims=True) + along[:, None] / np.sqrt(10)
        return np.exp(-fitted.log_ratio(points)).mean() / stats.norm.sf(5)

    def typical(rng):
        return stats.gmean([second_moment(own) for own in rng.spawn(5)])

    refitted, plain = with_and_without("final_refit", typical)
    assert refitted < plain


def test_scouts_end_at_the_design_point():
    def distance_from_it(rng):
        calls = Calls(Scorer(REFERENCE["RP107"].event), heuristics.USUAL)
        centres = search(calls, 30_000, 30_000, rng).scouted
        return np.median(np.linalg.norm(centres - 5 / np.sqrt(10), axis=1))

    stepped, drifted = with_and_without("scout_design_points", distance_from_it)
    assert stepped < 0.3 and drifted > 1


def test_many_regions_get_a_plane_each():
    def error(rng):
        return elm.estimate(HARD["20 oblique regions"].event, "mixtures", rng=rng).rel_error

    planes, mixtures = with_and_without("planes_for_regions", error)
    assert planes < mixtures / 2


def far_modes(rng):
    """Two modes, in too many dimensions for clustering."""
    centre = 3 * rng.standard_normal(32)
    x = rng.standard_normal((3_000, 32)) + np.outer(rng.choice([-1, 1], 3_000), centre)
    return x, np.logaddexp(*(-np.square(x - side * centre).sum(axis=1) / 2 for side in (-1, 1)))


def a_cross(rng):
    """Two normals that overlap, so they are no islands."""
    laws = [stats.multivariate_normal([0, 0], [[1, r], [r, 1]]) for r in (-0.98, 0.9)]
    x = rng.permutation(np.vstack([law.rvs(1_500, rng) for law in laws]))
    return x, np.logaddexp(*(law.logpdf(x) for law in laws))


def rotated_gumbels(rng):
    z = rng.gumbel(size=(3_000, 6))
    return z @ stats.ortho_group.rvs(6, random_state=rng), stats.gumbel_r.logpdf(z).sum(axis=1)


@pytest.mark.parametrize(
    ("step", "posterior"),
    [("islands", far_modes), ("mixtures", a_cross), ("flexible_maps", rotated_gumbels)],
)
def test_each_kind_of_reference_has_a_posterior_that_needs_it(step, posterior):
    def variance_of_the_log_weights(rng):
        x, logs = posterior(rng)
        split = Split(x[:2_000], 1.0, x[:1_000], logs[:1_000], Draws(x[:0]), logs[:0])
        reference = references(split, heuristics.USUAL, rng)[1]
        return np.var(logs[2_000:] - reference.log_density(x[2_000:]))

    found, lacking = with_and_without(step, variance_of_the_log_weights)
    assert found < lacking / 2


def test_references_finish_an_integral_with_a_far_smaller_error():
    def error(rng):
        prior = [stats.norm()] * 3
        z = elm.integrate(
            lambda x: -50 * (x**2).sum(axis=1), prior, max_evaluations=10_000, rng=rng
        )
        return z.std_error

    finished, rungs_alone = with_and_without("finishing", error)
    assert finished < rungs_alone / 10


def test_a_few_heavy_weights_widen_the_error_bar_by_their_excess():
    def error(rng):
        weights = np.append(np.ones(980), np.full(20, 6.0))
        no_rounds = mock.patch("elmcvx.bayes.finishing.ROUNDS", 0)
        with mock.patch.object(Finish, "weights", return_value=weights), no_rounds:
            return elm.integrate(
                lambda x: -(x[:, 0] ** 2), NORMALS[:1], max_evaluations=5_000
            ).std_error

    widened, plain = with_and_without("unseen_tail", error)
    assert plain < 0.02 and widened == pytest.approx(20 * (6 - 1.1) / 1_100, rel=0.05)


def test_the_sum_over_visited_points_is_nearly_exact_on_a_small_space():
    def error(rng):
        prior = [stats.bernoulli(0.5)] * 8
        z = elm.integrate(lambda x: 2.0 * x.sum(axis=1), prior, max_evaluations=10_000, rng=rng)
        return np.hypot(z.log_evidence - 8 * np.log((1 + np.e**2) / 2), z.std_error)

    summed, sampled = with_and_without("visited_sum", error)
    assert summed < sampled / 5
