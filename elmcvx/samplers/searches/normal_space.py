"""Steps in standard normal space: one that keeps the law, and one towards a design point."""

from collections.abc import Callable

import numpy as np

from elmcvx.arrays import Array

DIFFERENCE = 0.01
"""The usual step of a finite difference."""


def crank_nicolson(points: Array, sizes: Array | float, noise: Array) -> Array:
    """Return √(1 − σ²) u + σ ξ, for standard normal ``noise`` ξ and step ``sizes`` σ of at most 1.

    This preconditioned Crank–Nicolson move is reversible for the standard normal in any dimension
    (Cotter and others, 2013), so only the rest of a density enters its acceptance ratio.
    """
    return np.sqrt(1 - np.square(sizes)) * points + sizes * noise


def gradients(
    function: Callable[[Array], Array],
    points: Array,
    steps: Array | float = DIFFERENCE,
    values: Array | None = None,
) -> Array:
    """Return forward differences at each of n points, shape (n, d) and then the function's own.

    That takes d calls for each point, and one more unless its ``values`` are known.
    """
    (n, d), values = points.shape, function(points) if values is None else values
    steps = np.broadcast_to(steps, points.shape)
    moved = function((points[:, None] + steps[:, None] * np.eye(d)).reshape(-1, d))
    with np.errstate(all="ignore"):
        rises = moved.reshape(n, d, *values.shape[1:]) - values[:, None]
        return rises / steps.reshape(n, d, *[1] * (values.ndim - 1))


@np.errstate(all="ignore")
def tangent_planes(points: Array, margins: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the unit normal and the depth of the plane on which each linearised margin is 0.

    The plane's nearest point, depth × normal, is Hasofer and Lind's step towards the design point.
    Where there is no slope, both are NaN.
    """
    lengths = np.hypot.reduce(slopes, axis=-1)
    normals = slopes / lengths[..., None]
    return normals, (normals * points).sum(axis=-1) - margins / lengths
