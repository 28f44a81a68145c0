"""Modes that lie well apart, however many there are and in any dimension."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from elmcvx.arrays import Array

LANDMARKS = 2_000
"""The most draws in the graph of nearest neighbours."""
NEIGHBOURS = 6
"""The links from each draw. They are enough to hold one mode together."""


def islands(points: Array, rng: np.random.Generator) -> Array:
    """Label each point by its part of the nearest-neighbour graph. All units must be alike."""
    distinct = np.unique(points, axis=0)
    landmarks = distinct[rng.permutation(len(distinct))[:LANDMARKS]]
    count = min(NEIGHBOURS + 1, len(landmarks))  # Each is its own nearest.
    nearest = np.argpartition(_remoteness(landmarks, landmarks), count - 1, axis=1)[:, :count]
    starts = np.arange(0, nearest.size + 1, count)
    graph = sparse.csr_array((np.ones(nearest.size), nearest.ravel(), starts), (len(nearest),) * 2)
    parts, labels = connected_components(graph, directed=False)
    if parts == 1:
        return np.zeros(len(points), int)
    blocks = np.array_split(points, -(-len(points) // LANDMARKS))
    return np.concatenate([labels[_remoteness(some, landmarks).argmin(axis=1)] for some in blocks])


def _remoteness(points: Array, landmarks: Array) -> Array:
    """Return the squared distances, less what is the same along each row."""
    return np.square(landmarks).sum(axis=1) - 2 * points @ landmarks.T
