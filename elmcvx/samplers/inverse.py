"""The inverse transform, whole and truncated."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import generator, whole
from elmcvx.arrays import Array, Seed
from elmcvx.errors import InputError
from elmcvx.samplers.draws import Draws


class ByHazard(Protocol):
    """A distribution given by y = −log P(X > x) and its inverse."""

    def hazard(self, x: Array | float) -> Array: ...

    def quantile(self, y: Array | float) -> Array: ...


def open_uniforms(shape: Any, rng: np.random.Generator) -> Array:
    """Return uniforms that are never 0, so that their logs and quantiles are finite."""
    return rng.random(shape) + 2.0**-55


def inverse_transform(
    ppf: Callable[[Array], ArrayLike], size: int | tuple[int, ...], rng: Seed
) -> Draws:
    """Return ppf(U) for uniforms U of shape ``size``."""
    shape = [whole(n, "size") for n in (size if isinstance(size, tuple) else (size,))]
    return Draws(np.asarray(ppf(open_uniforms(shape, generator(rng)))))


def truncated(distribution: Any, low: ArrayLike, high: ArrayLike, n: int, rng: Seed) -> Draws:
    """Draw n times from a continuous SciPy distribution, given that low ≤ X ≤ high.

    The ends may be arrays of shape (n,), as in a Gibbs step. The nearer tail is used for each draw,
    so an interval far out on either side keeps its digits.
    """
    newer, n = hasattr(distribution, "ccdf"), whole(n, "n")
    names = ("cdf", "icdf", "ccdf", "iccdf") if newer else ("cdf", "ppf", "sf", "isf")
    if not all(hasattr(distribution, name) for name in (*names, "pdf")):
        raise InputError(f"{distribution!r} is not a continuous scipy.stats distribution.")
    cdf, ppf, sf, isf = (getattr(distribution, name) for name in names)
    lows, highs = (np.broadcast_to(np.asarray(end, float), n) for end in (low, high))
    u, points = open_uniforms(n, generator(rng)), np.empty(n)
    right = sf(lows) < 0.5
    for side, tail, inverse, far, near in (
        (right, sf, isf, highs, lows),
        (~right, cdf, ppf, lows, highs),
    ):
        least, most = tail(far[side]), tail(near[side])
        for k in np.flatnonzero(side)[~(most > least)][:1]:
            raise InputError(
                f"SciPy gives the interval [{lows[k]:g}, {highs[k]:g}] no probability. Check the "
                "order of its ends, or use metropolis_hastings on the log-density."
            )
        points[side] = inverse(least + u[side] * (most - least))
    return Draws(np.clip(points, lows, highs))


def hazards_between(low: Array, high: Array | float, rng: np.random.Generator) -> Array:
    """Draw Exp(1) variables, each given that it lies between its low and high."""
    if np.ndim(high) == 0 and high == np.inf:
        return low + rng.standard_exponential(low.shape)
    with np.errstate(under="ignore"):
        return low - np.log1p(rng.random(low.shape) * np.expm1(np.minimum(low - high, 0.0)))
