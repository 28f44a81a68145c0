"""Each optional step of an evidence or an integral does its job, which is undone without it."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import elmcvx as elm
from benchmarks import hard_evidence
from benchmarks.audit.funnels import Hierarchy
from elmcvx.bayes.densities.references import references
from elmcvx.bayes.integrals.finishing import Finish
from elmcvx.bayes.integrals.modes import lost_modes
from elmcvx.bayes.posteriors.halves import Split
from elmcvx.bayes.posteriors.support import Support
from elmcvx.bayes.settings import USUAL
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.sequences.bayesian import posed
from elmcvx.samplers.sequences.particles import Particles
from tests.steps import with_and_without

pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")

N = 3_000


def drawn(law, rng):
    return (x := law.rvs(N, random_state=rng)), law.logpdf(x)


def correlated(d, rng):
    return drawn(stats.multivariate_normal(np.zeros(d), 0.5 + 0.5 * np.eye(d)), rng)


def students_t(rng):
    return drawn(stats.multivariate_t(np.zeros(12), df=4), rng)


def correlated_gumbels(rng):
    u, logs = correlated(5, rng)
    x = stats.gumbel_r.ppf(stats.norm.cdf(u))
    return x, logs + (stats.gumbel_r.logpdf(x) - stats.norm.logpdf(u)).sum(axis=1)


def slight_banana(rng):
    z = rng.standard_normal((N, 3))
    return z + [0, 0.15, 0] * z[:, :1] ** 2, -np.square(z).sum(axis=1) / 2


def far_modes(rng):
    """Two modes, in too many dimensions for clustering."""
    centre = 3 * rng.standard_normal(32)
    x = rng.standard_normal((N, 32)) + np.outer(rng.choice([-1, 1], N), centre)
    return x, np.logaddexp(*(-np.square(x - side * centre).sum(axis=1) / 2 for side in (-1, 1)))


def a_cross(rng):
    """Two normals that overlap, so they are no islands."""
    laws = [stats.multivariate_normal([0, 0], [[1, r], [r, 1]]) for r in (-0.98, 0.9)]
    x = rng.permutation(np.vstack([law.rvs(N // 2, rng) for law in laws]))
    return x, np.logaddexp(*(law.logpdf(x) for law in laws))


def rotated_humps(rng):
    z = rng.standard_normal((N, 4)) + rng.choice([-2, 2], (N, 4))
    logs = np.logaddexp(-np.square(z - 2) / 2, -np.square(z + 2) / 2).sum(axis=1)
    return z @ stats.ortho_group.rvs(4, random_state=rng), logs


def a_ring_of_rings(rng):
    return (x := hard_evidence.ring(6).draw(N, rng)), hard_evidence.ring(6).log_likelihood(x)


def rotated_bananas(rng):
    return (x := hard_evidence.banana(4).draw(N, rng)), hard_evidence.banana(4).log_likelihood(x)


def a_centred_hierarchy(rng):
    model = Hierarchy(effects=np.linspace(-1, 1, 6), errors=np.ones(6), width=1.0)
    x = rng.permutation(model.chains(0, rng).reshape(-1, 8))[:N]
    return x, model.log_density(x)


@pytest.mark.parametrize(
    ("step", "posterior"),
    [
        ("elliptical_map", students_t),
        ("copula_map", correlated_gumbels),
        ("autoregressive_map", slight_banana),
        ("islands", far_modes),
        ("clusters", a_cross),
        ("tree_map", a_ring_of_rings),
        ("rotated_map", rotated_humps),
        ("rotated_autoregressive_map", rotated_bananas),
        ("non_centred_map", a_centred_hierarchy),
    ],
)
def test_each_kind_of_reference_has_a_posterior_that_needs_it(step, posterior):
    def variance_of_the_log_weights(settings, rng):
        x, logs = posterior(rng)
        split = Split(x[:2_000], 1.0, x[:1_000], logs[:1_000], Draws(x[:0]), logs[:0])
        # The maps are for more dimensions than clusters can mend, and these few stand in for them.
        settings = settings if step == "clusters" else replace(settings, clusters=False)
        reference = references(split, replace(settings, most_dimensions=30), rng).refined
        return stats.iqr(logs[2_000:] - reference.log_density(x[2_000:]), scale="normal") ** 2

    found, lacking = with_and_without(step, variance_of_the_log_weights)
    assert found < lacking / 2


def test_references_finish_an_integral_with_a_far_smaller_error():
    def error(settings, rng):
        prior = [stats.norm()] * 3
        z = elm.integrate(
            lambda x: -50 * (x**2).sum(axis=1), prior, max_evaluations=10_000, rng=rng
        )
        return z.std_error

    finished, rungs_alone = with_and_without("finishing", error)
    assert finished < rungs_alone / 10


def test_a_narrow_mode_that_stands_alone_is_found():
    """Its basin holds some of the prior's draws, but almost none of the middle rungs' mass."""
    centres, widths = np.array([[-2.5, 0, 0, 0, 0, 0], [0.5, 0, 0, 0, 0, 0]]), (0.03, 0.06)
    bells = [stats.multivariate_normal(c, w**2) for c, w in zip(centres, widths)]
    masses = [stats.multivariate_normal(c, 1 + w**2).pdf([0] * 6) for c, w in zip(centres, widths)]

    def log_likelihood(x):
        return np.logaddexp(*(bell.logpdf(x) - np.log(m) for bell, m in zip(bells, masses)))

    def integral(settings, rng):
        return elm.integrate(log_likelihood, [stats.norm()] * 6, max_evaluations=50_000, rng=rng)

    both, one = with_and_without("mode_search", integral)
    assert abs(both.log_evidence - np.log(2)) < 4 * both.std_error < 0.04
    assert one.log_evidence < np.log(1.5)


def counted(log_likelihood, d):
    with posed(log_likelihood, [stats.norm()] * d, None, True, None) as problem:
        return problem


def test_a_mode_whose_basin_holds_no_start_is_found_from_an_unexplained_draw():
    def log_likelihood(x):
        return np.logaddexp(-np.square(x).sum(axis=1), 9 - np.square((x - 1.5) / 0.05).sum(axis=1))

    def centres(settings, rng):
        calls = counted(log_likelihood, 3)
        points = np.vstack([-np.abs(rng.standard_normal((5_000, 3))), [[1.58, 1.5, 1.5]]])
        log_masses = np.append(np.full(5_000, -9.0), -np.inf)
        lost = lost_modes(calls, Particles.of(points, calls), log_masses, 5_000, settings, rng)
        return [draws.points.mean(axis=0) for draws, _ in lost]

    (found,), missed = with_and_without("mode_restarts", centres)
    assert found == pytest.approx([1.5] * 3, abs=0.02) and missed == []


def test_the_image_of_a_mode_under_switched_labels_is_found():
    centre = np.array([1.0, -0.5, -1.0, 0.7])

    def log_likelihood(x):
        return np.logaddexp(
            *(-np.square((x - c) / 0.02).sum(axis=1) for c in (centre, np.roll(centre, 2)))
        )

    def modes_lost(settings, rng):
        calls = counted(log_likelihood, 4)
        seen = Particles.of(centre + 0.014 * rng.standard_normal((200, 4)), calls)
        return len(lost_modes(calls, seen, np.full(200, -23.5), 5_000, settings, rng))

    assert with_and_without("switched_labels", modes_lost) == (1, 0)


def test_many_normals_follow_a_spiral_that_no_recipe_does():
    angles = np.linspace(3, 30, 1_500)
    spine = np.transpose([np.cos(angles), np.sin(angles)] * angles) / 10

    def mean_log_density(settings, rng):
        x = rng.choice(spine, 6_000) + 0.02 * rng.standard_normal((6_000, 2))
        logs = special.logsumexp(-cdist(x, spine, "sqeuclidean") / (2 * 0.02**2), axis=1)
        finish = Finish(counted(np.ravel, 2), Support.of(None, x), settings)
        t = finish.support.to_line(x)
        finish = finish.fitted(t, logs - finish.log_prior(t), np.ones(len(x)), len(x), rng)
        return finish.log_densities(t).mean(axis=1).max()

    many, few = with_and_without("many_normals", mean_log_density)
    assert many > few + 0.5


def test_many_normals_take_no_draws_from_a_good_reference(rng):
    x = rng.standard_normal((1_000, 6))
    finish = Finish(counted(np.ravel, 6), Support.of(None, x), USUAL)
    finish = finish.fitted(
        finish.support.to_line(x), np.zeros(len(x)), np.ones(len(x)), len(x), rng
    )
    assert [len(density.flows) for density in finish.densities] == [1, 1, 1]


def test_a_few_heavy_weights_widen_the_error_bar_by_their_excess():
    def error(settings, rng):
        weights = np.append(np.ones(980), np.full(20, 6.0))
        no_rounds = mock.patch(
            "elmcvx.bayes.integrals.integrate.USUAL", replace(settings, most_rounds=0)
        )
        with (
            mock.patch("elmcvx.bayes.integrals.finishing.importance_weights", lambda *_: weights),
            no_rounds,
        ):
            z = elm.integrate(lambda x: -(x[:, 0] ** 2), [stats.norm()], max_evaluations=5_000)
        return z.std_error

    widened, plain = with_and_without("unseen_tail", error)
    assert plain < 0.02 and widened == pytest.approx(20 * (6 - 1.1) / 1_100, rel=0.05)


def test_the_sum_over_visited_points_is_nearly_exact_on_a_small_space():
    def error(settings, rng):
        prior = [stats.bernoulli(0.5)] * 8
        z = elm.integrate(lambda x: 2.0 * x.sum(axis=1), prior, max_evaluations=10_000, rng=rng)
        return np.hypot(z.log_evidence - 8 * np.log((1 + np.e**2) / 2), z.std_error)

    summed, sampled = with_and_without("visited_sum", error)
    assert summed < sampled / 5
