"""Events whose probabilities are known.

``REFERENCE`` holds six problems from otbenchmark (the OpenTURNS project), with probabilities
recomputed by closed form or quadrature. ``HARD`` holds our own, each with a closed form or a
one-dimensional integral. ``SUMS`` holds independent sums, with log probabilities by quadrature.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import integrate, stats

import elmcvx as elm

NORMAL = stats.norm()


@dataclass(frozen=True)
class Problem:
    event: elm.Exceeds
    probability: float

    @property
    def log_probability(self):
        return math.log(self.probability)


def standard(score, d, gamma, probability):
    return Problem(elm.Exceeds(score, [NORMAL] * d, gamma), float(probability))


def expected(function, law, low, high):
    return integrate.quad(lambda t: function(t) * law.pdf(t), low, high, epsabs=0, limit=200)[0]


def rp22(x):
    return (x[:, 0] + x[:, 1]) / 2**0.5 - 0.1 * (x[:, 0] - x[:, 1]) ** 2


def rp28(x):
    return -x[:, 0] * x[:, 1]


def rp63(x):
    return x[:, 0] - 0.1 * (x[:, 1:] ** 2).sum(axis=1)


def total(x):
    return x.sum(axis=1)


def rp111(x):
    return np.abs(x[:, 0] * x[:, 1])


def four_branch(x):
    u, v = x[:, 0] - x[:, 1], (x[:, 0] + x[:, 1]) / 2**0.5
    return -np.minimum(3 + 0.1 * u**2 - np.abs(v), 7 / 2**0.5 - np.abs(u))


RP28_INPUTS = [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)]
REFERENCE = {
    "RP22": standard(rp22, 2, 2.5, 4.20730551e-3),
    "RP28": Problem(elm.Exceeds(rp28, RP28_INPUTS, -146.14), 1.45329466e-7),
    "RP63": standard(rp63, 100, -4.5, 3.76943612e-4),
    "RP107": standard(total, 10, 5 * 10**0.5, 2.86651572e-7),
    "RP111": standard(rp111, 2, 12.5, 8.03508596e-7),
    "four-branch": standard(four_branch, 2, 0, 2.22279507e-3),
}


def misleading(x):
    """The slope leads along x1, but nearly all the probability lies beyond a cliff in x2."""
    return np.maximum(x[:, 0], np.where(x[:, 1] > 4.2, 10.0, -10.0))


def hidden_diagonal(x):
    return np.maximum(x[:, 0], 6 + 20 * (x[:, 1:5].sum(axis=1) / 2 - 4.5))


def thin(x):
    return np.minimum(x[:, 0] - 3, 10 * (0.01 - np.abs(x[:, 1] - 1)))


def staircase(x):
    return np.floor(x.sum(axis=1) / 2)


def pass_or_fail(x):
    return x[:, 0] + x[:, 1] + x[:, 2] > 4.5 * 3**0.5


def largest(x):
    return x.max(axis=1)


def smallest(x):
    return x.min(axis=1)


def largest_pair(x):
    return (x[:, ::2] + x[:, 1::2]).max(axis=1) / 2**0.5


def two_sided(x):
    return np.abs(x.sum(axis=1))


def squares(x):
    return (x**2).sum(axis=1)


def minus_product(x):
    return -x.prod(axis=1)


def minus_total(x):
    return -x.sum(axis=1)


def wavy(x):
    return x[:, 0] + np.sin(4 * x[:, 1])


def either(*chances):
    return -math.expm1(sum(math.log1p(-chance) for chance in chances))


sf = NORMAL.sf
HARD = {
    "misleading slope": standard(misleading, 2, 5.5, either(sf(5.5), sf(4.2))),
    "hidden diagonal, d = 10": standard(hidden_diagonal, 10, 6, either(sf(6), sf(4.5))),
    "thin strip": standard(thin, 2, 0, sf(3) * (sf(0.99) - sf(1.01))),
    "integer score": standard(staircase, 4, 5, sf(5)),
    "pass or fail": standard(pass_or_fail, 3, 1, sf(4.5)),
    "50 regions": standard(largest, 50, 5, either(*[sf(5)] * 50)),
    "20 oblique regions": standard(largest_pair, 40, 5, either(*[sf(5)] * 20)),
    "40 oblique regions": standard(largest_pair, 80, 5, either(*[sf(5)] * 40)),
    "corner, d = 8": standard(smallest, 8, 1, sf(1) ** 8),
    "plane, d = 100": standard(total, 100, 50, sf(5)),
    "two planes, d = 50": standard(two_sided, 50, 4.5 * 50**0.5, 2 * sf(4.5)),
    "plane at 1e-28": standard(total, 5, 11 * 5**0.5, sf(11)),
    "ring": standard(squares, 2, 30, stats.chi2(2).sf(30)),
    "sphere, d = 20": standard(squares, 20, 70, stats.chi2(20).sf(70)),
    "wavy": standard(wavy, 2, 5, expected(lambda t: sf(5 - np.sin(4 * t)), NORMAL, -8, 8)),
    "left tail of a product": Problem(
        elm.Exceeds(minus_product, [stats.uniform()] * 4, -1e-9), stats.gamma(4).sf(math.log(1e9))
    ),
    "left tail of a sum": Problem(
        elm.Exceeds(minus_total, [stats.expon()] * 10, -1), stats.gamma(10).cdf(1)
    ),
    "Lévy sum": Problem(elm.Exceeds(total, [stats.levy()] * 8, 1e14), stats.levy(0, 64).sf(1e14)),
    "gamma sum, d = 30": Problem(
        elm.Exceeds(total, [stats.gamma(2)] * 30, 110), stats.gamma(60).sf(110)
    ),
    "common": standard(total, 3, 0.5, sf(0.5 / 3**0.5)),
    "one input": standard(total, 1, 6, sf(6)),
}


def failures(x):
    return (x > 0.95).sum(axis=1)


COUNTS = {
    f"{k} of {d} parts fail": Problem(
        elm.Exceeds(failures, [stats.uniform()] * d, k), stats.binom(d, 0.05).sf(k - 1)
    )
    for k, d in [(9, 20), (7, 10)]
}

DEPENDENT = Problem(
    elm.SumExceeds([stats.lognorm(1)] * 10, 1000, correlation=0.5 + 0.5 * np.eye(10)),
    math.exp(-19.65617),  # By quadrature over the common factor.
)

MIXED = [
    stats.lognorm(1.5),
    stats.lomax(3, scale=4),
    stats.expon(scale=10),
    stats.weibull_min(0.6, scale=2),
]
SUMS = {
    "10 lognorm(1)": (elm.SumExceeds([stats.lognorm(1)] * 10, 500), -19.582478),
    "10 lomax(2.5)": (elm.SumExceeds([stats.lomax(2.5)] * 10, 1e4), -20.722015),
    "5 gamma(2)": (elm.SumExceeds([stats.gamma(2)] * 5, 60), -35.793514),
    "10 weibull(1.5)": (elm.SumExceeds([stats.weibull_min(1.5)] * 10, 30), -33.258612),
    "10 weibull(0.5)": (elm.SumExceeds([stats.weibull_min(0.5)] * 10, 1e6), -997.688392),
    "50 weibull(0.7)": (elm.SumExceeds([stats.weibull_min(0.7)] * 50, 250), -31.609751),
    "4 unlike terms": (elm.SumExceeds(MIXED, 2000), -15.350863),
}
