"""Problems of insurance and credit, with probabilities by series, FFT or quadrature."""

import math

import numpy as np
from scipy import stats
from scipy.special import logsumexp

import elmcvx as elm
from benchmarks.problems import Problem


def series(count, log_tail, most=20_000):
    """Return the probability of a compound sum whose tail is known for each count."""
    n = np.arange(1, most)
    with np.errstate(divide="ignore"):
        return math.exp(logsumexp(count.logpmf(n) + log_tail(n)))


def compound(count, severity, gamma, log_tail):
    return Problem(elm.CompoundExceeds(count, severity, gamma), series(count, log_tail))


def defaults(x):
    """Count the obligors whose latent variable passes its threshold."""
    latent = (0.25 * x[:, :1] + (1 - 0.25**2) ** 0.5 * 3 * x[:, 2:]) / np.sqrt(x[:, 1:2] / 12)
    return (latent > 0.5 * 250**0.5).sum(axis=1)


SHEVCHENKO = elm.CompoundExceeds(stats.poisson(100), stats.lognorm(2))
SHEVCHENKO_QUANTILE = 5853.06
RISK = {
    "Poisson(3) + normal": Problem(
        elm.SumExceeds([stats.poisson(3), stats.norm()], 32), 2.327950e-21
    ),
    "9 of 20 Bernoulli": Problem(elm.SumExceeds([stats.bernoulli(0.05)] * 20, 9), 1.979338e-7),
    "Poisson(20) exponentials": Problem(
        elm.CompoundExceeds(stats.poisson(20), stats.expon(), 120), 1.537202e-20
    ),
    "geometric exponentials": Problem(
        elm.CompoundExceeds(stats.geom(0.2, loc=-1), stats.expon(), 150), 7.486098e-14
    ),
    "geometric lomax(1.5)": Problem(
        elm.CompoundExceeds(stats.geom(0.25, loc=-1), stats.lomax(1.5), 1e4), 3.005e-6
    ),
    "ten t(3), Student copula": Problem(
        elm.SumExceeds([stats.t(3)] * 10, 1_000, 0.5 + 0.5 * np.eye(10), dof=3), 4.496751e-7
    ),
    "63 of 250 obligors": Problem(
        elm.Exceeds(defaults, [stats.norm(), stats.chi2(12)] + [stats.norm()] * 250, 63), 1.0701e-5
    ),
}
RARE_CLAIM = stats.rv_discrete(values=([0, 1, 2], [0.9, 1e-9, 0.1 - 1e-9]))
OTHERS = {
    "Poisson(3,000) gamma(2)": compound(
        stats.poisson(3_000), stats.gamma(2), 7_000, lambda n: stats.gamma(2 * n).logsf(7_000)
    ),
    "negative binomial normals": compound(
        stats.nbinom(3, 0.1), stats.norm(-0.5), 15, lambda n: stats.norm(-0.5 * n, n**0.5).logsf(15)
    ),
    "Poisson Poissons": compound(
        stats.poisson(5), stats.poisson(2), 90, lambda n: stats.poisson(2 * n).logsf(89)
    ),
    "Poisson Lévy": compound(
        stats.poisson(0.3), stats.levy(), 1e12, lambda n: stats.levy(0, n**2.0).logsf(1e12)
    ),
    "binomial Bernoullis": compound(
        stats.binom(40, 0.2), stats.bernoulli(0.01), 7, lambda n: stats.binom(n, 0.01).logsf(6)
    ),
    "at or above 0": Problem(
        elm.CompoundExceeds(stats.poisson(30), stats.norm(-2), 0),
        math.exp(-30) + series(stats.poisson(30), lambda n: stats.norm.logsf(2 * n**0.5)),
    ),
    "unlike Poissons": Problem(
        elm.SumExceeds([stats.poisson(m) for m in (1, 2, 2, 5)], 50), stats.poisson(10).sf(49)
    ),
    "rare Bernoullis": Problem(
        elm.SumExceeds([stats.bernoulli(1e-9)] * 8, 3), stats.binom(8, 1e-9).sf(2)
    ),
    "all of ten dice": Problem(elm.SumExceeds([stats.randint(1, 7)] * 10, 60), 6.0**-10),
    "geometric sum": Problem(
        elm.SumExceeds([stats.geom(0.3)] * 6, 150), stats.nbinom(6, 0.3).sf(143)
    ),
    "a rare category": Problem(
        elm.Exceeds(lambda x: x[:, 1] + 9.0 * (x[:, 0] == 1), [RARE_CLAIM, stats.norm()], 8),
        1e-9 * stats.norm.sf(-1) + stats.norm.sf(8),
    ),
}
