"""The images of a point under the changes that keep its law, which are the cheapest places to look.

Like parts, two-sided limits and switched labels all give regions that are images of each other.
"""

from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np

from elmcvx.arrays import Array

MOST_MOVED = 6
"""Only this number of a point's largest coordinates are moved. The others hardly change it."""
NEAR_COSINE = 0.85
"""An image whose direction has a greater cosine with the point's own is no other place."""
MOST_SHARED = 4
"""The most entries of a prior, such as a noise or a trend, that its components share."""


def normal_images(point: Array, rng: np.random.Generator) -> Array:
    """Return the opposite point, and then in random order those with one flip or one swap."""
    d, found = len(point), []
    for i in np.argsort(-np.abs(point))[:MOST_MOVED]:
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
    """Return orders of a prior's entries that swap two neighbouring components of like laws.

    Users list k components either by component, abc abc, or by entry, aa bb cc. The entries that
    they share stand before or after them.
    """
    d, kinds, orders = len(laws), np.array([laws.index(law) for law in laws]), set()
    for before, after, k in product(
        range(MOST_SHARED + 1), range(MOST_SHARED + 1), range(2, d + 1)
    ):
        places = np.arange(before, d - after)
        if before + after > MOST_SHARED or not len(places) or len(places) % k:
            continue
        for components in (places.reshape(k, -1), places.reshape(-1, k).T):
            if (kinds[components] == kinds[components[0]]).all():
                for one, other in pairwise(components):
                    order = np.arange(d)
                    order[one], order[other] = other, one
                    orders.add(tuple(order))
    return np.array(sorted(orders), int).reshape(-1, d)
