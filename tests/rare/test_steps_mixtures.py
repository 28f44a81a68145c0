"""Each optional step of the mixtures' pilot does its job, and the job is left undone without it."""

from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.problems import COUNTS, HARD, REFERENCE, largest, total
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.exploring.adaptation import Adapted, _fit_to_particles, adapt
from elmcvx.rare.exploring.calls import Calls
from elmcvx.rare.exploring.regions import Regions
from elmcvx.rare.exploring.rounds import Rounds
from elmcvx.rare.exploring.survey import search
from elmcvx.samplers.proposals import fitting
from elmcvx.samplers.proposals.gaussians import Mixture
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.samplers.sequences.splitting import Stage
from tests.steps import with_and_without

pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")

NORMAL = stats.norm()
COUNT = COUNTS["9 of 20 parts fail"]


def surveyed(event, settings, rng, calls=30_000):
    return search(Calls(Scorer(event)), calls, calls, settings, rng)


def typical(measure, runs):
    return lambda settings, rng: stats.gmean([measure(settings, own) for own in rng.spawn(runs)])


def test_jumps_change_which_parts_fail_on_a_plateau():
    def patterns_of_failure(settings, rng):
        points = surveyed(COUNT.event, settings, rng).subsets.particles.points
        return len(np.unique(points > NORMAL.ppf(0.95), axis=0))

    jumping, crawling = with_and_without("plateau_jumps", typical(patterns_of_failure, 5))
    assert jumping > 1.3 * crawling


def test_redraws_let_scouts_forget_the_inputs_that_do_not_matter():
    event = elm.Exceeds(lambda x: x[:, :3].min(axis=1), [NORMAL] * 20, 2.5)

    def stray(settings, rng):
        finds = surveyed(event, replace(settings, scout_design_points=False), rng).finds
        return np.square(finds[:, 3:]).mean()

    redrawn, drifted = with_and_without("scout_redraws", typical(stray, 3))
    assert redrawn < drifted / 1.5


def test_scouts_end_at_the_design_point():
    def distance_from_it(settings, rng):
        finds = surveyed(REFERENCE["RP107"].event, settings, rng).finds
        return np.median(np.linalg.norm(finds - 5 / np.sqrt(10), axis=1))

    stepped, drifted = with_and_without("scout_design_points", distance_from_it)
    assert stepped < 0.3 and drifted > 1


def test_images_give_a_find_to_each_corner_of_a_vote():
    event = elm.Exceeds(lambda x: np.sort(x)[:, -3], [NORMAL] * 10, 2.874)

    def corners(settings, rng):
        return len(np.unique(surveyed(event, settings, rng).finds > 2, axis=0))

    mirrored, scouted = with_and_without("images", corners)
    assert mirrored >= 120 > 2 * scouted


@pytest.mark.long
def test_many_regions_get_a_plane_each():
    def error(settings, rng):
        return elm.estimate(HARD["20 oblique regions"].event, "mixtures", rng=rng).rel_error

    planes, mixtures = with_and_without("planes_for_regions", error)
    assert planes < mixtures / 2


def test_a_search_for_planes_that_fails_leaves_the_rest_within_the_budget():
    def spendthrift(survey, own, settings):
        own.scorer(own.rng.standard_normal((3 * (own.budget - own.scorer.calls) // 4, 2)))

    with mock.patch("elmcvx.rare.black_box.scheme.many_regions", spendthrift):
        result = elm.estimate(
            elm.Exceeds(total, [NORMAL] * 2, 5), "mixtures", max_evaluations=10_000
        )
    assert result.evaluations <= 10_000 and result.scheme.n <= 10_000 - result.scheme.family.spent


def test_the_step_to_a_curved_regions_design_point_does_not_overshoot():
    event = elm.Exceeds(lambda x: x[:, 0] - 0.12 * x[:, 1] ** 2, [NORMAL] * 3, 4.5)

    def relative_depth(settings, rng):
        (scorer := Scorer(event))(np.array([[6.0, rng.uniform(1, 2.5), 0.0]]))
        (regions := Regions.of(scorer, settings, rng)).take()
        regions.search(100, patience=0)
        return regions.planes.depths.min() / 4.5

    damped, plain = with_and_without("curvature_step", typical(relative_depth, 20))
    assert abs(damped - 1) < (plain - 1) / 2


def test_the_regressed_slope_makes_a_fit_possible_in_many_dimensions():
    event = elm.Exceeds(total, [NORMAL] * 200, 5 * 200**0.5)

    def efficiency(settings, rng):
        return adapt(surveyed(event, settings, rng, 15_000), 15_000, settings, rng).efficiency

    hinted, plain = with_and_without("slope_hints", efficiency)
    assert hinted > 2 * plain


def test_a_wary_fit_ignores_the_noise_of_particles_that_have_not_mixed():
    centre = 5 * np.eye(1, 100)

    def miss(settings, rng):
        points = centre + rng.standard_normal((4, 100)).repeat(100, axis=0)
        subsets = SimpleNamespace(arrived=True, particles=Particles.of(points, total))
        survey = SimpleNamespace(subsets=subsets, calls=SimpleNamespace(slopes=np.zeros_like))
        with mock.patch.object(fitting, "best_count", return_value=1):
            fits = _fit_to_particles(survey, settings, rng)
        return min(np.square(fit.means - centre).sum() for fit in fits)

    wary, bold = with_and_without("wary_fit", miss)
    assert wary < bold / 3


def test_a_blend_drops_a_candidate_that_misses_the_event():
    """The event is max(x) ≥ 4, and one of a round's two components lies far from it."""
    both = Mixture.round(np.array([[4.0, 0.0], [-4.0, 0.0]]))

    def wasted(settings, rng):
        rounds = Rounds(Calls(Scorer(elm.Exceeds(largest, [NORMAL] * 2, 4))), 1_000, settings)
        rounds.draw(both, rng)
        return rounds.judged([Mixture.round(mean[None]) for mean in both.means])[1]

    tuned, even = with_and_without("tuned_blend", wasted)
    assert tuned < 0.1 and even == 0.5


def test_a_final_refit_lowers_the_variance_of_the_weights():
    def second_moment(settings, rng):
        survey = surveyed(REFERENCE["RP107"].event, settings, rng)
        fitted = adapt(survey, 30_000, settings, rng).fitted
        # E_q[w²] is the mean of w = 1 / q over the event itself, whose draws are exact.
        across = np.random.default_rng(0).standard_normal((20_000, 10))
        along = NORMAL.isf(NORMAL.sf(5) * np.linspace(1e-4, 1, 20_000))
        points = across - across.mean(axis=1, keepdims=True) + along[:, None] / np.sqrt(10)
        return np.exp(-fitted.log_ratio(points)).mean() / NORMAL.sf(5)

    refitted, plain = with_and_without("final_refit", typical(second_moment, 5))
    assert refitted < plain


def test_histograms_suit_a_count_of_failed_parts():
    def error(settings, rng):
        result = elm.estimate(COUNT.event, "mixtures", max_evaluations=30_000, rng=rng)
        return np.hypot(result.log_probability - COUNT.log_probability, result.rel_error)

    histograms, others = with_and_without("histograms", typical(error, 2))
    assert histograms < others / 2


def test_splitting_reaches_an_event_that_the_mixtures_miss():
    problem, nominal = REFERENCE["RP107"], Mixture.round(np.zeros((1, 10)))
    useless = Adapted(
        nominal, nominal, nominal, efficiency=0.0, flaw="nothing fits", log_missed=0.0
    )

    def log_probability(settings, rng):
        with (
            mock.patch("elmcvx.rare.black_box.scheme.adapt", return_value=useless),
            mock.patch("elmcvx.rare.black_box.scheme.better_histograms", return_value=None),
        ):
            return elm.estimate(problem.event, "mixtures", n=20_000, rng=rng).log_probability

    split, missed = with_and_without("splitting_fallback", log_probability)
    assert abs(split - problem.log_probability) < 2 and missed == -np.inf


@pytest.mark.long
def test_scattered_regions_among_many_inputs_skip_a_pilot_that_could_not_fit_them():
    def pilots_calls(settings, rng):
        event = elm.Exceeds(largest, [NORMAL] * 501, 4.7)
        return elm.estimate(event, "mixtures", max_evaluations=10_000, rng=rng).scheme.family.spent

    skipped, whole = with_and_without("scattered_test", pilots_calls)
    assert skipped < whole / 2


def test_moves_are_shaped_like_their_seeds(rng):
    """In a thin strip, a round move that is long enough to travel along it is seldom accepted."""
    seeds = rng.standard_normal((400, 2)) * [1, 0.01]
    moved = Stage.shaped_like(seeds, seeds, 0.0, size=0.8).propose(seeds, rng)
    assert np.mean(np.abs(moved[:, 1]) < 0.03) > 0.5 and np.std(moved[:, 0] - seeds[:, 0]) > 0.5


def test_a_fit_of_low_rank_takes_the_variance_that_all_directions_share(rng):
    fit = fitting.gaussian(2 * rng.standard_normal((200, 40)), np.ones(200), 200)
    assert fit.bulks == pytest.approx([4], rel=0.1)
