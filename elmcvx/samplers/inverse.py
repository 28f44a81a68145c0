"""The inverse transform, whole and truncated."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import floats, generator, whole
from elmcvx.arrays import Array, Seed
from elmcvx.errors import InputError
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.laws.closed import logit_of_hazard
from elmcvx.samplers.laws.reading import as_marginal

SHALLOW = 1e-6
"""SciPy's inverse is trusted for tails above this. Many families take ppf(1 − q) for isf(q)."""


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
    """Return ppf(U) for uniforms U of shape ``size``.

    Parameters
    ----------
    ppf : callable
        The inverse of the distribution function.
    size : int or tuple
        The shape of the draws.
    rng : seed or Generator
        The source of randomness.

    Returns
    -------
    Draws
        Independent points.
    """
    shape = [whole(n, "size") for n in (size if isinstance(size, tuple) else (size,))]
    points = Draws.of(ppf(open_uniforms(shape, generator(rng)))).points
    if points.dtype.kind == "f" and np.isnan(points).any():
        raise InputError("ppf returned NaN. Check the distribution's parameters.")
    return Draws(points)


def truncated(distribution: Any, low: ArrayLike, high: ArrayLike, n: int, rng: Seed) -> Draws:
    """Draw n times from a continuous SciPy distribution, given that low ≤ X ≤ high.

    The ends may be arrays of shape (n,), as in a Gibbs step. An interval may lie far out on either
    side, even where SciPy's own tail underflows.

    Parameters
    ----------
    distribution : SciPy distribution
        The law before truncation.
    low, high : float or array of shape (n,)
        The ends, which may be infinite.
    n : int
        The number of draws.
    rng : seed or Generator
        The source of randomness.

    Returns
    -------
    Draws
        Independent points.
    """
    newer, n = hasattr(distribution, "ccdf"), whole(n, "n")
    names = ("cdf", "icdf", "ccdf", "iccdf") if newer else ("cdf", "ppf", "sf", "isf")
    if not all(hasattr(distribution, name) for name in (*names, "pdf")):
        raise InputError(f"{distribution!r} is not a continuous scipy.stats distribution.")
    cdf, ppf, sf, isf = (getattr(distribution, name) for name in names)
    lows, highs = (np.broadcast_to(floats(end, "An end"), n) for end in (low, high))
    u = open_uniforms(n, generator(rng))
    points = np.full(n, np.nan)
    right = sf(lows) < 0.5
    for side, tail, inverse, far, near in (
        (right, sf, isf, highs, lows),
        (~right, cdf, ppf, lows, highs),
    ):
        least, most = tail(far[side]), tail(near[side])
        usable = (most > least) & (most > SHALLOW)
        points[np.flatnonzero(side)[usable]] = inverse((least + u[side] * (most - least))[usable])
    if (deep := np.isnan(points)).any():
        points[deep] = _far_out(distribution, lows[deep], highs[deep], u[deep], right[deep])
    return Draws(np.clip(points, lows, highs))


@np.errstate(all="ignore")
def _far_out(distribution: Any, lows: Array, highs: Array, u: Array, right: Array) -> Array:
    """Invert our own table of the tails, in logs."""
    try:
        marginal = as_marginal(distribution)
    except InputError as error:
        raise InputError(f"The distribution {error}") from error.__cause__
    signs = np.where(right, 1.0, -1.0)
    near, far = (
        np.logaddexp(0.0, signs * marginal.logit(np.where(right, *ends)))
        for ends in ((lows, highs), (highs, lows))
    )
    reach = np.where(right, marginal.law.reach, marginal.law.left_reach)
    if (is_wrong := ~((far > near) & (np.minimum(far, near + 10) < reach))).any():
        k = int(is_wrong.argmax())
        raise InputError(
            f"SciPy gives the interval [{lows[k]:g}, {highs[k]:g}] no probability. Check the "
            "order of its ends, or use metropolis_hastings on the log-density."
        )
    depth = near - np.log1p((1 - u) * np.expm1(near - far))
    return marginal.from_logit(signs * logit_of_hazard(depth))


def hazards_between(low: Array, high: Array | float, rng: np.random.Generator) -> Array:
    """Draw Exp(1) variables, each given that it lies between its low and high."""
    if np.ndim(high) == 0 and high == np.inf:
        return low + rng.standard_exponential(low.shape)
    with np.errstate(under="ignore"):
        return low - np.log1p(rng.random(low.shape) * np.expm1(np.minimum(low - high, 0.0)))
