"""The images of a point under the changes that keep its law, which are the cheapest places to look.

Like parts, two-sided limits and switched labels all give regions that are images of each other.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from elmcvx.arrays import Array

LEADING = 6
"""Only this number of a point's largest coordinates are moved. The others hardly change it."""
NEAR_COSINE = 0.85
"""An image whose direction has a greater cosine with the point's own is no other place."""


def normal_images(point: Array, rng: np.random.Generator) -> Array:
    """Return the opposite point, and then in random order those with one flip or one swap."""
    d, found = len(point), []
    for i in np.argsort(-np.abs(point))[:LEADING]:
        # Row j swaps coordinates i and j, and row i flips the sign instead. Half of the squared
        # distance that each moves is the fall in its cosine, times the squared length.
        falls = np.square(point - point[i])
        falls[i] = 2 * point[i] ** 2
        others = np.flatnonzero(falls > (1 - NEAR_COSINE) * point @ point)
        images = np.tile(point, (len(others), 1))
        images[np.arange(len(others)), others] = point[i]
        images[:, i] = np.where(others == i, -point[i], point[others])
        found.append(images)
    images = np.unique(np.vstack([np.zeros((0, d)), *found]), axis=0)
    is_opposite = images @ point < -NEAR_COSINE * point @ point
    return np.vstack([-point, rng.permutation(images[~is_opposite])])


def relabellings(laws: Sequence[object]) -> Array:
    """Return orders of a prior's entries that exchange two components and keep every entry's law.

    Users list k components of m entries each either by component, abc abc, or by entry, aa bb cc.
    Entries that all components share may stand before or after them.
    """
    kinds = np.array([laws.index(law) for law in laws])
    d, orders = len(kinds), set()
    for first in range(d):
        for count, size in (
            (k, m) for k in range(2, d + 1) for m in range(1, (d - first) // k + 1)
        ):
            places = first + np.arange(count * size)
            for parts in (places.reshape(count, size), places.reshape(size, count).T):
                for a, b in (
                    combinations(parts, 2) if (kinds[parts] == kinds[parts[0]]).all() else ()
                ):
                    order = np.arange(d)
                    order[a], order[b] = b, a
                    orders.add(tuple(order))
    return np.array(sorted(orders), int).reshape(-1, d)
