"""Hazards and quantiles against SciPy, and against mpmath where SciPy gives out."""

import pickle

import mpmath
import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from elmcvx.samplers.laws.reading import as_marginal


class Triangle(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x

    def _cdf(self, x):
        return x**2


FAMILIES = [
    *(stats.weibull_min(0.3, 1, 2), stats.expon(scale=3), stats.rayleigh(), stats.lomax(2.5)),
    *(stats.pareto(1.5, scale=2), stats.genpareto(-0.3), stats.genpareto(0), stats.uniform(2, 3)),
    *(stats.burr12(c=2, d=3), stats.fisk(3), stats.norm(1, 2), stats.lognorm(s=1, scale=4)),
    *(stats.gamma(0.2), stats.gamma(400), stats.t(2), stats.beta(2, 0.7), stats.gumbel_r()),
    *(
        stats.laplace(),
        stats.invgauss(1),
        stats.weibull_max(2),
        stats.halfcauchy(),
        stats.triang(0.3),
    ),
    *(stats.pearson3(-2), stats.loguniform(1, 9), stats.ncf(27, 27, 0.4), Triangle(a=0, b=1)()),
    stats.rv_histogram(([1, 0, 3, 2], [0, 1, 2, 3, 5]), density=False)(),
]


@pytest.mark.parametrize("frozen", FAMILIES, ids=lambda frozen: frozen.dist.name)
def test_a_marginal_agrees_with_scipy(frozen):
    marginal = pickle.loads(pickle.dumps(as_marginal(frozen)))
    x = frozen.isf([0.999, 0.9, 0.47, 0.2, 1e-2, 1e-4])
    assert marginal.hazard(x) == pytest.approx(-frozen.logsf(x), rel=1e-7)
    assert marginal.quantile(-frozen.logsf(x)) == pytest.approx(x, rel=1e-7)
    assert marginal.from_normal(stats.norm.isf(frozen.sf(x))) == pytest.approx(x, rel=1e-7)
    assert marginal.log_pdf(x) == pytest.approx(frozen.logpdf(x), abs=1e-5)
    assert marginal.hazard(np.array([-np.inf, np.inf])).tolist() == [0, np.inf]


@pytest.mark.parametrize(
    "newer",
    [
        stats.Normal(mu=1, sigma=2),
        stats.Uniform(a=1, b=4),
        3 * stats.exp(stats.Normal()) + 1,
        stats.make_distribution(stats.weibull_min)(c=0.7),
        stats.Mixture([stats.Normal(), stats.Normal(mu=6, sigma=2)], weights=[0.99, 0.01]),
    ],
    ids=lambda newer: type(newer).__name__,
)
def test_the_newer_classes(newer):
    x = newer.iccdf(np.array([0.9, 0.4, 1e-2, 1e-8]))
    assert as_marginal(newer).hazard(x) == pytest.approx(-np.log(newer.ccdf(x)), rel=1e-7)


@pytest.mark.parametrize(("shape", "x"), [(2, 1e3), (0.5, 5e4), (30, 900)])
def test_a_tail_that_scipy_underflows(shape, x):
    truth = -float(mpmath.log(mpmath.gammainc(shape, x, regularized=True)))
    marginal = as_marginal(stats.gamma(shape))
    assert marginal.hazard(x) == pytest.approx(truth, rel=1e-8)
    assert marginal.quantile(truth) == pytest.approx(x, rel=1e-8)


def test_a_tail_that_scipy_takes_as_one_minus_the_cdf():
    class Square(stats.rv_continuous):
        def _pdf(self, x):
            return 2 / (1 + x) ** 3

        def _cdf(self, x):
            return 1 - (1 + x) ** -2

    assert as_marginal(Square(a=0)).hazard(1e30) == pytest.approx(2 * np.log(1e30), rel=1e-8)


def test_an_extrapolated_tail_is_reported():
    with pytest.warns(elm.ElmWarning, match="extrapolated"):
        result = elm.estimate(elm.SumExceeds([stats.hypsecant()] * 2, 2_000), n=4_000)
    assert result.log_probability == pytest.approx(np.log(4 / np.pi**2 * 2_001) - 2_000, abs=0.1)


@pytest.mark.parametrize(
    ("marginals", "message"),
    [
        ([stats.weibull_min], r"Marginal 0 is not frozen.*weibull_min\(c\)"),
        ([stats.gamma(-1)], "out of range"),
        ([stats.norm([0, 1])], "array parameters"),
        ([stats.Normal], "Call it"),
        (["expon"], "not a scipy.stats"),
        (stats.expon(), "must be a list"),
        ([], "empty"),
    ],
)
def test_a_bad_marginal_is_explained(marginals, message):
    with pytest.raises(elm.InputError, match=message):
        elm.SumExceeds(marginals, 1)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (0.5, "shape"),
        ([[1, 0.5], [0.2, 1]], "symmetric"),
        ([[2, 0.5], [0.5, 1]], "diagonal"),
        ([[1, 1.2], [1.2, 1]], "semidefinite"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
    ],
)
def test_a_bad_correlation_is_explained(matrix, message):
    with pytest.raises(elm.InputError, match=message):
        elm.SumExceeds([stats.expon()] * 2, 1, correlation=matrix)


def test_the_copula_density(rng):
    matrix, x = np.array([[1, -0.6], [-0.6, 1]]), rng.standard_normal((5, 2))
    event = elm.SumExceeds([stats.norm()] * 2, 1, correlation=matrix)
    assert event.log_pdf(x) == pytest.approx(stats.multivariate_normal(cov=matrix).logpdf(x))
