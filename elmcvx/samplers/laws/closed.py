"""Standard distributions whose hazard and its inverse have closed forms."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, xlogy

from elmcvx.arrays import Array

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

GRAIN = 1e-3
"""The grain of a law that has atoms but no lattice, as a share of its spread."""

AT_ATOM = 1e-9
"""A value within this number of grains of an atom is that atom, moved by rounding."""


class Law:
    """A distribution without location or scale. Arguments lie within ``support``.

    ``accuracy`` is the relative error of the hazard, which holds up to a hazard of ``reach``,
    and down to a left tail of exp(−``left_reach``).
    """

    accuracy = 1e-15
    reach = left_reach = math.inf
    step = 0.0
    """The least gap between two values of a discrete law."""
    grain = 0.0
    """For any law with atoms, a length well above rounding and no more than any step; else 0."""
    is_end_inferred = False
    """Whether the support ends only because no mass was found, short of the end declared."""

    @property
    def has_dips(self) -> bool:
        """Whether a rare value lies between common ones, where a search would step over it."""
        return False

    def exposed(self, u: Array) -> Array:
        """Map normals to this law as ``from_normal`` does, but with any such value in a tail."""
        return self.from_normal(u)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def hazard(self, z: Array) -> Array:
        raise NotImplementedError

    def quantile(self, y: Array) -> Array:
        raise NotImplementedError

    def log_pdf(self, z: Array) -> Array:
        raise NotImplementedError

    def from_normal(self, u: Array) -> Array:
        return self.quantile(-log_ndtr(-u))

    def logit(self, z: Array) -> Array:
        return logit_of_hazard(self.hazard(z))

    def from_logit(self, v: Array) -> Array:
        return self.quantile(np.logaddexp(0.0, v))


@dataclass(frozen=True)
class Weibull(Law):
    shape: float

    def hazard(self, z: Array) -> Array:
        return z**self.shape

    def quantile(self, y: Array) -> Array:
        return y ** (1 / self.shape)

    def log_pdf(self, z: Array) -> Array:
        return math.log(self.shape) + xlogy(self.shape - 1, z) - self.hazard(z)


@dataclass(frozen=True)
class Pareto(Law):
    """The generalised Pareto law, with a shape other than 0. A shape of −1 is uniform."""

    shape: float

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf if self.shape > 0 else -1 / self.shape

    def hazard(self, z: Array) -> Array:
        return np.log1p(np.maximum(self.shape * z, -1.0)) / self.shape

    def quantile(self, y: Array) -> Array:
        return np.expm1(self.shape * y) / self.shape

    def log_pdf(self, z: Array) -> Array:
        return -(1 + self.shape) * self.hazard(z) if self.shape != -1 else np.zeros_like(z)


@dataclass(frozen=True)
class Burr(Law):
    """P(X > z) = (1 + z^inner)^−outer."""

    inner: float
    outer: float

    def hazard(self, z: Array) -> Array:
        return self.outer * np.logaddexp(0.0, self.inner * np.log(z))

    def quantile(self, y: Array) -> Array:
        return np.exp(logit_of_hazard(y / self.outer) / self.inner)

    def log_pdf(self, z: Array) -> Array:
        lead = math.log(self.inner * self.outer) + xlogy(self.inner - 1, z)
        return lead - (1 + 1 / self.outer) * self.hazard(z)


@dataclass(frozen=True)
class Normal(Law):
    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def hazard(self, z: Array) -> Array:
        return -log_ndtr(-z)

    def quantile(self, y: Array) -> Array:
        return -ndtri_exp(-y)

    def log_pdf(self, z: Array) -> Array:
        return -z * z / 2 - LOG_ROOT_TWO_PI

    def from_normal(self, u: Array) -> Array:
        return u

    def logit(self, z: Array) -> Array:
        return log_ndtr(z) - log_ndtr(-z)

    def from_logit(self, v: Array) -> Array:
        return np.sign(v) * self.quantile(np.logaddexp(0.0, np.abs(v)))


@dataclass(frozen=True)
class LogNormal(Law):
    shape: float

    def hazard(self, z: Array) -> Array:
        return Normal().hazard(np.log(z) / self.shape)

    def quantile(self, y: Array) -> Array:
        return self.from_normal(Normal().quantile(y))

    def log_pdf(self, z: Array) -> Array:
        inside = Normal().log_pdf(np.log(z) / self.shape) - np.log(z * self.shape)
        return np.where(z > 0, inside, -np.inf)

    def from_normal(self, u: Array) -> Array:
        return np.exp(self.shape * u)

    def logit(self, z: Array) -> Array:
        return Normal().logit(np.log(z) / self.shape)

    def from_logit(self, v: Array) -> Array:
        return self.from_normal(Normal().from_logit(v))


def logit_of_hazard(y: Array) -> Array:
    """Return log(F / (1 − F)) where 1 − F = exp(−y)."""
    return y + np.log(-np.expm1(-y))


CLOSED_FORMS: dict[str, Callable[..., tuple[Law, float, float]]] = {
    "weibull_min": lambda c: (Weibull(c), 0.0, 1.0),
    "expon": lambda: (Weibull(1.0), 0.0, 1.0),
    "rayleigh": lambda: (Weibull(2.0), 0.0, math.sqrt(2)),
    "genpareto": lambda c: (Pareto(c) if c else Weibull(1.0), 0.0, 1.0),
    "lomax": lambda c: (Pareto(1 / c), 0.0, 1 / c),
    "pareto": lambda b: (Pareto(1 / b), 1.0, 1 / b),
    "uniform": lambda: (Pareto(-1.0), 0.0, 1.0),
    "burr12": lambda c, d: (Burr(c, d), 0.0, 1.0),
    "fisk": lambda c: (Burr(c, 1.0), 0.0, 1.0),
    "norm": lambda: (Normal(), 0.0, 1.0),
    "lognorm": lambda s: (LogNormal(s), 0.0, 1.0),
}
"""For each SciPy family, its shapes → the law, location and scale of its standard form."""
