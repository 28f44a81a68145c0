"""A Gaussian process's covariance, and the search for its likeliest parameters.

    k(z, z') = p · (9 + h·h') + a · s(z) s(z') · Matérn(|A (z − z')|) + noise,   s(z) = exp(b·z)

The first term is a plane in the features h. A has a length for each axis, and a few free rows for
ridges that lie askew. With b the amplitude can grow in one direction, as that of a product does.
Library kernels have neither, and without them the damped oscillator is out of reach.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from elmcvx.arrays import Array

RIDGES = 2
MOST_LENGTHS = 24
"""More inputs than this share one length scale, as a few hundred points cannot fit more."""
RIDGE_PRIOR, GROWTH_PRIOR, LENGTH_PRIOR = 0.7, 0.15, 2.0
"""Prior standard deviations of the free rows, of b, and of the log lengths."""
LOG_SIZES = ((-9.0, 2.0), (-14.0, 7.0), (-18.0, 0.0))
"""The ranges of log p, log a and the log of the noise, for scores of variance 1."""
MOST_GROWTH = 4.0
"""log s levels off at this, so that a far point cannot overflow it."""


def _matern(squares: Array, nu: float) -> tuple[Array, Array]:
    """Return the correlation at squared distances, and −2 times its slope in them."""
    if math.isinf(nu):
        return (value := np.exp(np.maximum(-squares / 2, -60.0))), value
    r = np.minimum(np.sqrt(2 * nu * squares), 60.0)
    decay = np.exp(-r)
    first = (1 + r) * decay
    return (first, 3 * decay) if nu == 1.5 else (first + r * r * decay / 3, 5 / 3 * first)


@dataclass(frozen=True, eq=False)
class Kernel:
    """``sizes`` has log p, log a and the log noise, and ``rates`` the logs of 1 / length.

    ``free`` has the ridges' rows and then b, or no rows at all in a plain kernel.
    """

    nu: float
    sizes: Array
    rates: Array
    free: Array

    @classmethod
    def plain(cls, d: int, nu: float) -> "Kernel":
        rates = np.full(d if d <= MOST_LENGTHS else 1, -math.log(3 + math.sqrt(d)))
        return cls(nu, np.log([0.02, 0.5, 1e-4]), rates, np.zeros((0, d)))

    @property
    def noise(self) -> float:
        return math.exp(self.sizes[2])

    def _mapped(self, z: Array) -> tuple[Array, Array]:
        """Return A z and √a · s(z)."""
        along = z @ self.free.T
        growth = MOST_GROWTH * np.tanh(along[:, RIDGES:].sum(axis=1) / MOST_GROWTH)
        mapped = np.hstack([z * np.exp(self.rates), along[:, :RIDGES]])
        return mapped, np.exp(self.sizes[1] / 2 + growth)

    def _curved(self, z: Array, others: Array) -> tuple[Array, Array, Array]:
        (a, s), (b, t) = self._mapped(z), self._mapped(others)
        squares = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - a @ (2 * b.T)
        return *_matern(np.maximum(squares, 0.0), self.nu), np.outer(s, t)

    def __call__(self, z: Array, h: Array, others: Array, their_h: Array) -> Array:
        """Return the covariance without its noise."""
        value, _, scales = self._curved(z, others)
        return value * scales + math.exp(self.sizes[0]) * (9 + h @ their_h.T)

    def diagonal(self, z: Array, h: Array) -> Array:
        return self._mapped(z)[1] ** 2 + math.exp(self.sizes[0]) * (9 + np.square(h).sum(axis=1))

    def _at(self, theta: Array) -> "Kernel":
        sizes, rates, free = np.split(theta, [3, 3 + len(self.rates)])
        return replace(self, sizes=sizes, rates=rates, free=free.reshape(self.free.shape))

    def loss(self, z: Array, h: Array, y: Array) -> tuple[float, Array]:
        """Return minus the log of the parameters' posterior, and its gradient."""
        value, slope, scales = self._curved(z, z)
        curved = value * scales
        plane = math.exp(self.sizes[0]) * (9 + h @ h.T)
        root, failed = lapack.dpotrf(curved + plane + self.noise * np.eye(len(y)), lower=True)
        if failed:
            return 1e10, np.zeros(3 + self.rates.size + self.free.size)
        lower = lapack.dpotri(root, lower=True)[0]
        inverse = lower + np.tril(lower, -1).T
        weights = lapack.dpotrs(root, y, lower=True)[0]
        pull = (inverse - np.outer(weights, weights)) / 2  # The loss's slope in each covariance.
        rows, bends = (pull * curved).sum(axis=1), pull * slope * scales
        mapped = self._mapped(z)[0]
        moves = 2 * (bends @ mapped - bends.sum(axis=1)[:, None] * mapped)
        d = z.shape[1]
        rates = (moves[:, :d] * mapped[:, :d]).sum(axis=0).reshape(len(self.rates), -1).sum(axis=1)
        levelling = 1 - np.tanh(z @ self.free[RIDGES:].T / MOST_GROWTH) ** 2
        free = np.hstack([moves[:, d:], 2 * rows[:, None] * levelling]).T @ z
        priors = np.array([RIDGE_PRIOR] * RIDGES + [GROWTH_PRIOR])[: len(free), None] ** -2.0
        gaps = (self.rates + math.log(3 + math.sqrt(d))) / LENGTH_PRIOR
        total = y @ weights + np.sum(priors * self.free**2) + gaps @ gaps
        sizes = [np.sum(pull * plane), rows.sum(), self.noise * pull.trace()]
        gradient = [sizes, rates + gaps / LENGTH_PRIOR, (free + priors * self.free).ravel()]
        return float(total / 2 + np.log(root.diagonal()).sum()), np.concatenate(gradient)

    def tuned(self, z: Array, h: Array, y: Array, steps: int) -> "Kernel":
        # The free rows act on every point at once, so their steps are made shorter.
        units = np.append(np.ones(3 + self.rates.size), np.full(self.free.size, 0.1))

        def loss(scaled: Array) -> tuple[float, Array]:
            value, slope = self._at(scaled * units).loss(z, h, y)
            return value / len(y), slope * units / len(y)

        start = np.concatenate([self.sizes, self.rates, self.free.ravel()]) / units
        bounds = [*LOG_SIZES, *[(-7.0, 1.5)] * self.rates.size, *[(-80.0, 80.0)] * self.free.size]
        options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-5}
        return self._at(minimize(loss, start, jac=True, bounds=bounds, options=options).x * units)
