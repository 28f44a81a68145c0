"""A linear layer that finds the posterior's own axes, so that the later layers can work along them.

Two kinds of axes are sought among the whitened draws. A ridge is a pair, of which one follows the
other's square. Along the rest the draws are made as independent as may be.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from elmcvx.arrays import Array
from elmcvx.samplers.proposals.normals import Whitening

RIDGE = 0.3
"""A pair is a ridge if a parabola leaves under this share of the variance unexplained."""
RIDGE_STEPS = 25
"""The steps of the search from one start."""
MOST_MISSES = 5
"""The search ends after this number of starts in a row have found no ridge."""

UNMIXING_STEPS = 80
"""The most steps of Newton's method for the independent axes."""
LONGEST_STEP = 0.4
"""The largest rotation of one such step."""

MOST_TURNED = 8_000
"""More draws would only cost time, since the regression on the log-density mends what is left."""


@dataclass(frozen=True, eq=False)
class Turned(Whitening):
    @classmethod
    def fitted(cls, points: Array, sample_size: float, ridge: float = 0.0) -> "Turned":
        white = Whitening.fitted(points, np.inf, ridge)
        x = white.forward(points[:: -(-len(points) // MOST_TURNED)])[0]
        ridges = _ridges(x := x - x.mean(axis=0))
        rest = linalg.null_space(ridges.T) if ridges.size else np.eye(x.shape[1])
        rest = rest @ _unmixed(x @ rest, min(sample_size, len(x))) if rest.shape[1] > 1 else rest
        return cls(white.mean, white.whiten @ np.hstack([ridges, rest]))


def _ridges(x: Array) -> Array:
    """Return columns w and u for each ridge, such that u·x is close to (w·x)² and a constant."""
    d, rng, misses = x.shape[1], np.random.default_rng(0), 0
    found = np.zeros((d, 0))
    while misses < MOST_MISSES and found.shape[1] < d - 1:
        free = linalg.null_space(found.T) if found.size else np.eye(d)
        w, left = _squared_best(x @ free, rng.standard_normal(free.shape[1]))
        if RIDGE <= left < 2 * RIDGE:  # The search may have the pair the wrong way round.
            u = free.T @ x.T @ np.square(x @ (free @ w))
            w, left = _squared_best(x @ free, u - (u @ w) * w)
        misses += 1
        if left < RIDGE:  # What the earlier ridges leave is not quite apart from this one.
            w, left = _squared_best(x, free @ w)
            u = np.linalg.lstsq(x, np.square(x @ w))[0]
            more = np.column_stack([found, w, u / np.linalg.norm(u)])
            if left < RIDGE and linalg.svdvals(more)[-1] > 0.3:
                found, misses = more, 0
    return found


def _squared_best(x: Array, w: Array) -> tuple[Array, float]:
    """Return the nearby w whose (w·x)² the other directions predict best, and the share they leave.

    Gauss and Newton's step: with s = w·x, ((w + δ)·x)² is about s (w + 2δ)·x, which is linear in δ.
    """
    inverse, left = np.linalg.inv(x.T @ x), 1.0
    for _ in range(RIDGE_STEPS):
        s = x @ (w := w / np.linalg.norm(w))
        products = s[:, None] * x
        products -= products.mean(axis=0)
        squares, across, own = products.T @ products, x.T @ products, s @ products
        shares, ways = linalg.eigh(
            squares - across.T @ inverse @ across, squares - np.outer(own, own) / (s @ s)
        )
        best = ways[:, 0] / np.linalg.norm(ways[:, 0])
        move, left = (best * np.sign(best @ w) - w) / 2, float(shares[0])
        w = w + move
        if np.linalg.norm(move) < 1e-4:
            return w / np.linalg.norm(w), left
    return w / np.linalg.norm(w), left if np.linalg.norm(move) < 0.02 else 1.0


def _scores(z: Array) -> Array:
    """Return each column's −(log density)′, as the best mix ψ of a few functions.

    The mix needs no density: it minimises E ψ² − 2 E ψ′ (Pham and Garat, 1997).
    """
    x = z.T
    steep = np.tanh(3 * x)
    slow = 1 / (1 + x * x)
    bell = np.exp(-x * x / 2)
    sides = np.tanh(2 * x - 2), np.tanh(2 * x + 2)
    basis = np.stack([np.ones_like(x), x, steep, x * slow, bell, *sides], axis=1)
    slopes = [
        0 * x[:, :1],
        np.ones_like(x[:, :1]),
        3 - 3 * steep**2,
        (2 * slow - 1) * slow,
        -x * bell,
    ]
    slopes += [2 - 2 * side**2 for side in sides]
    means = np.transpose([slope.mean(axis=1) for slope in slopes])
    gram = basis @ basis.mT / len(z) + 1e-6 * np.eye(basis.shape[1])
    return (np.linalg.solve(gram, means[..., None]).mT @ basis)[:, 0].T


def _unmixed(x: Array, sample_size: float) -> Array:
    """Return the matrix that makes the columns independent, by maximum likelihood.

    At the maximum E ψ_i z_j = 0 for i ≠ j. With κ = E ψ², each pair's Hessian is [[κ_i, 1], [1,
    κ_j]], which is singular for two normal axes, since any turn of those is as good.
    """
    d = x.shape[1]
    turn = np.eye(d)
    for _ in range(UNMIXING_STEPS):
        turn /= (x @ turn).std(axis=0)
        scores = _scores(z := x @ turn)
        slopes = scores.T @ z / len(z)
        information = np.square(scores).mean(axis=0) + 0.02
        np.fill_diagonal(slopes, 0.0)
        step = (information * slopes - slopes.T) / np.maximum(
            np.outer(information, information) - 1, 0.02
        )
        if np.sum(step * slopes) * sample_size < 0.1 * d * d:  # The gain is below the draws' noise.
            break
        turn -= turn @ step.T * min(1.0, LONGEST_STEP / np.linalg.norm(step, 2))
    return turn
