"""The evidence, against posteriors whose constants are known."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import elmcvx as elm
from benchmarks import posteriors
from elmcvx.bayes.densities.monotone import Radial
from tests.statistics import assert_calibrated

BANANA, GAMMAS = posteriors.POSTERIORS["banana"], posteriors.POSTERIORS["ten Gamma(2)"]


def normal(x):
    return stats.norm.logpdf(x).sum(axis=-1)


def slow_chains(rng, chains=4, steps=1_000, d=2, rho=0.9):
    noise = rng.standard_normal((chains, steps, d))
    noise[:, 1:] *= (1 - rho**2) ** 0.5
    return lfilter([1], [1, -rho], noise, axis=1)


def assert_close(found, truth, most):
    low, high = found.interval(0.9999)
    assert low - 1e-9 <= truth <= high + 1e-9 and found.std_error < most


@pytest.mark.parametrize("name", posteriors.POSTERIORS)
def test_each_shape_within_the_budget(name, rng):
    posterior = posteriors.POSTERIORS[name]
    found = elm.evidence(posterior.draw(4_000, rng), posterior.log_density, posterior.bounds)
    assert_close(found, 0, min(posterior.quoted / 5, 0.05))
    assert found.evaluations <= 8_000


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
def test_errors_are_calibrated_for_chains():
    found = []
    for rng in map(np.random.default_rng, range(80)):
        x = stats.gumbel_r.ppf(stats.norm.cdf(slow_chains(rng, steps=400)))
        z = elm.evidence(x, lambda x: stats.gumbel_r.logpdf(x).sum(axis=1), rng=rng)
        found.append(z.fit.log_estimate("posterior"))
    assert_calibrated(found, 0.0)


def test_eight_schools_from_emcee():
    sampler = posteriors.schools_run(0)
    for draws in (sampler, sampler.get_chain(discard=300, flat=True)):
        found = elm.evidence(
            draws, posteriors.log_schools, posteriors.SCHOOLS_BOUNDS, max_evaluations=8_000
        )
        assert_close(found, posteriors.SCHOOLS_TRUTH, 0.02)
    with pytest.raises(elm.InputError, match="swapaxes"):
        elm.evidence(sampler.get_chain(), posteriors.log_schools, posteriors.SCHOOLS_BOUNDS)


def test_offsets_units_and_the_way_of_calling_do_not_matter(rng):
    x = BANANA.draw(2_000, rng)
    plain, units = elm.evidence(x, BANANA.log_density), np.array([1e-9, 1e7])
    moved = elm.evidence((x + 50) * units, lambda y: BANANA.log_density(y / units - 50) - 1e6)
    single = elm.evidence(x.tolist(), lambda y: BANANA.log_density(y[None])[0], vectorized=False)
    assert single.log_evidence == pytest.approx(plain.log_evidence, abs=1e-9)
    assert moved.log_evidence + 1e6 - np.log(units).sum() == pytest.approx(
        plain.log_evidence, abs=plain.std_error
    )


def test_bounds_of_every_kind_and_none(rng):
    x = rng.gamma(2, size=(3_000, 2)) * [1, -1] + [3, 0]

    def log_density(x):
        return stats.gamma(2).logpdf((x - [3, 0]) * [1, -1]).sum(axis=1)

    assert_close(elm.evidence(x, log_density, [(3, 1e3), (None, 0)]), 0, 0.003)
    assert_close(elm.evidence(x, log_density), 0, 0.01)


@pytest.mark.parametrize(
    "wrong",
    [
        lambda x: normal(x / 1.15),
        lambda x: normal(x - 0.2),
        lambda x: normal(x) + x[:, 0] * x[:, 1] / 4,
    ],
)
def test_a_density_that_does_not_match_the_draws_is_caught(rng, wrong):
    with pytest.warns(elm.ElmWarning, match="do not follow log_density"):
        elm.evidence(rng.standard_normal((4_000, 3)), wrong)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda x: (x.T, normal), "last axis"),
        (lambda x: (x * [1, 0], normal), "never varies"),
        (lambda x: (x, lambda y: normal(y).sum()), "vectorized=False"),
        (lambda x: (x, lambda y: np.where(y[:, 0] > 0, 0, -np.inf)), "finite at every draw"),
        (lambda x: (x, normal, [(0, None), (None, None)]), "outside its bounds"),
        (lambda x: (x, normal, [(0, None)]), "each of the 2"),
    ],
)
def test_bad_input_is_explained(rng, arguments, message):
    with pytest.raises(elm.InputError, match=message):
        elm.evidence(*arguments(rng.standard_normal((500, 2))))


@pytest.mark.parametrize("bounds", [(-1e30, 1e30), (-1e17, None), (-1.7e308, 1.7e308)])
@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_far_bounds_and_extreme_units(bounds, unit, rng):
    x, bounds = rng.standard_normal((1_000, 1)) * unit, bounds if unit <= 1 else None
    assert_close(elm.evidence(x, lambda y: normal(y / unit), [bounds]), np.log(unit), 0.01)


def test_a_draw_on_its_bound_does_no_harm(rng):
    x = rng.exponential(size=(1_000, 1))
    x[[0, -1]] = 0.0
    assert_close(elm.evidence(x, lambda y: -y[:, 0], [(0, None)]), 0, 0.01)


def test_a_radial_map_of_a_few_far_points_does_not_overflow(rng):
    points = rng.standard_normal((2_000, 3))
    points[:40] *= np.exp(rng.exponential(30, (40, 1)))
    layer, far = Radial.fitted(points, len(points)), np.array([[7.0, 0.0, 0.0]])
    assert np.abs(layer.backward(far)).max() < 1e50
    assert layer.forward(layer.backward(far))[0] == pytest.approx(far)
