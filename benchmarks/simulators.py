"""Models from structural reliability, which stand in for simulators that allow few calls.

``COSTLY`` holds published problems: four-branch (Waarts), the oscillator (Echard et al.), the
damped oscillator (Der Kiureghian and De Stefano), a 23-bar truss, the bridge network (de Boer et
al.) and RP107. Their probabilities are good to 0.03%. They are by quadrature, or by importance
sampling from millions of Sobol points with one or two inputs integrated out.
"""

import math
from functools import partial

import numpy as np
from scipy import stats
from scipy.signal import fftconvolve

import elmcvx as elm
from benchmarks.problems import HARD, REFERENCE, Problem, either, sf, standard


def lognormal(mean, variation):
    return stats.lognorm(math.log1p(variation**2) ** 0.5, scale=mean / math.hypot(1, variation))


def gumbel(mean, deviation):
    scale = deviation * 6**0.5 / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def four_branch(x):
    u, v = x[:, 0] - x[:, 1], (x[:, 0] + x[:, 1]) / 2**0.5
    return -np.minimum(3 + 0.1 * u**2 - np.abs(v), 6 / 2**0.5 - np.abs(u))


def oscillator(m, c1, c2, r, force, t):
    square = (c1 + c2) / m
    return 3 * r - np.abs(2 * force * np.sin(np.sqrt(np.abs(square)) * t / 2) / (m * square))


def damped(x):
    mp, ms, kp, ks, zp, zs, s0, capacity = x.T
    wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    coupling = za * zs / (zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + za**2 * ms / mp)
    variance = np.pi * s0 / (4 * zs * ws**3) * coupling
    variance *= (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
    return capacity - 3 * ks * np.sqrt(variance)


def truss(x):
    chords = x[:, 4:] @ [36, 100, 140, 140, 100, 36] / (x[:, 0] * x[:, 2])
    return chords + 2**0.5 * x[:, 4:] @ [2, 6, 10, 10, 6, 2] / (x[:, 1] * x[:, 3])


def bridge(x):
    a, b, c, d, e = x.T
    return np.minimum.reduce([a + d, a + c + e, b + e, b + c + d])


OSCILLATOR = {
    "m": stats.norm(1, 0.05),
    "c1": stats.norm(1, 0.1),
    "c2": stats.norm(0.1, 0.01),
    "r": stats.norm(0.5, 0.05),
    "force": stats.norm(0.6, 0.1),
    "t": stats.norm(1, 0.2),
}
DAMPED = map(
    lognormal, [1.5, 0.01, 1, 0.01, 0.05, 0.02, 100, 27.5], [0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1]
)
TRUSS = [lognormal(mean, 0.1) for mean in (2.1e11, 2.1e11, 2e-3, 1e-3)] + [gumbel(5e4, 7.5e3)] * 6
BRIDGE = [stats.expon(scale=mean) for mean in (0.25, 0.4, 0.1, 0.3, 0.2)]
COSTLY = {
    "four-branch, 6": standard(four_branch, 2, 0, 4.457331e-3),
    "oscillator": Problem(elm.Below(oscillator, OSCILLATOR, 0), 9.131e-6),
    "damped": Problem(elm.Below(damped, DAMPED, 0), 3.784e-7),
    "truss": Problem(elm.Exceeds(truss, TRUSS, 0.14), 3.3336e-5),
    "bridge": Problem(elm.Exceeds(bridge, BRIDGE, 2), 1.3424e-5),
    "RP107": REFERENCE["RP107"],
}


def jump(x):
    return x[:, 0] + 1.5 * (x[:, 1] > 1) + 0 * x[:, 2]


def two_slopes(x):
    """The slope at the centre leads along x1, but the steeper branch holds nearly all."""
    return np.maximum(x[:, 0] / 5, 1 + 3 * (x[:, 1:].sum(axis=1) / 3**0.5 - 4))


AWKWARD = {
    "jump": standard(jump, 3, 5, sf(1) * sf(3.5) + sf(-1) * sf(5)),
    "two slopes, d = 4": standard(two_slopes, 4, 1, either(sf(5), sf(4))),
    **{name: REFERENCE[name] for name in ("RP22", "RP28", "RP111")},
    **{
        name: HARD[name]
        for name in (
            *("misleading slope", "hidden diagonal, d = 10", "thin strip", "integer score", "ring"),
            *("corner, d = 8", "two planes, d = 50", "plane at 1e-28", "wavy", "common"),
            *("left tail of a product", "Lévy sum", "gamma sum, d = 30", "one input"),
        )
    },
}
"""Kinks, jumps and misleading slopes, of our own making."""

TIMES = 0.01 * np.arange(1, 1_501)
RESPONSE = np.exp(-0.04 * np.pi * TIMES) * np.sin(2 * np.pi * (1 - 0.02**2) ** 0.5 * TIMES)


def first_passage(u):
    """Return the largest swing of a linear oscillator under white noise."""
    response = RESPONSE[None] / np.linalg.norm(RESPONSE)
    return np.abs(fftconvolve(u, response, axes=1)[:, : len(TIMES)]).max(axis=1)


FIRST_PASSAGE = standard(first_passage, len(TIMES), 5, 2.176e-5)


def swings(u, hardening=0.0):
    """Return the same as a system of 3,000 parts: the swing each way at every step."""
    y = fftconvolve(u, RESPONSE[None] / np.linalg.norm(RESPONSE), axes=1)[:, : len(TIMES)]
    y = y + hardening * y * np.roll(y, 25, axis=1) ** 2
    return np.hstack([y, -y])


def passage_by_parts(hardening=0.0):
    """A ``hardening`` makes each swing depend on the one a quarter of a period before."""
    score = partial(swings, hardening=hardening)
    return elm.Exceeds(score, [stats.norm()] * len(TIMES), 5, system="any")
