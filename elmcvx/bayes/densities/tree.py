"""A layer for ties of any shape between pairs of coordinates that are each normal already.

The pairs that say most of each other make a tree (Chow and Liu, 1968). Along each of its edges, the
child's law given the parent is a table on a grid of their ranks, whose log is a few cosine waves.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.special import log_softmax, ndtr, ndtri, xlogy

from elmcvx.arrays import Array

CELLS = 64
"""The cells into which each rank is cut, for a table of a pair."""
COARSE_CELLS = 8
"""The cells into which each rank is cut, to see which pairs are dependent."""

WAVES = (4, 7, 11, 16)
"""The numbers of waves each way that are tried, for as long as Akaike's criterion improves."""

DEPENDENT_PAIR = 120.0
"""The chi-squared, on 49 degrees of freedom, from which a pair gets a table. Chance gives 1e-7."""


def _cells(z: Array, count: int) -> Array:
    return np.minimum((ndtr(z) * count).astype(int), count - 1)


@dataclass(frozen=True, eq=False)
class Tree:
    """``edges`` has (parent, child, table), parents first. Each row of a table is a cdf."""

    edges: tuple[tuple[int, int, Array], ...]

    @classmethod
    def fitted(cls, points: Array, sample_size: float) -> "Tree":
        ties = 2 * sample_size * _information(points)
        cells = _cells(points, CELLS)
        tree = minimum_spanning_tree(-np.triu(ties * (ties > DEPENDENT_PAIR), 1))
        edges = []
        seen = set[int]()
        for root in range(points.shape[1]):
            if root not in seen:
                order, parents = breadth_first_order(tree, root, directed=False)
                seen.update(order.tolist())
                edges += [(int(parents[child]), int(child)) for child in order[1:]]
        return cls(tuple((a, b, _table(cells[:, a], cells[:, b], sample_size)) for a, b in edges))

    def forward(self, points: Array) -> tuple[Array, Array]:
        found, logs = points.copy(), np.zeros(len(points))
        for parent, child, table in self.edges:
            rows, z = _cells(points[:, parent], CELLS), points[:, child]
            found[:, child], log_slope = _moved(z, _EVEN, table, rows, _cells(z, CELLS))
            logs += log_slope
        return found, logs

    def backward(self, points: Array) -> Array:
        found = points.copy()
        for parent, child, table in self.edges:
            rows, z = _cells(found[:, parent], CELLS), points[:, child]
            # Row r is laid end to end at r … r + 1, so that one search serves them all.
            ends = (table[:, :-1] + np.arange(CELLS)[:, None]).ravel()
            places = np.searchsorted(ends, rows + ndtr(z), side="right") - 1 - rows * CELLS
            found[:, child] = _moved(z, table, _EVEN, rows, places.clip(0, CELLS - 1))[0]
        return found


_EVEN = np.tile(np.linspace(0, 1, CELLS + 1), (CELLS, 1))


def _moved(z: Array, old: Array, new: Array, rows: Array, cells: Array) -> tuple[Array, Array]:
    """Carry normal scores from one table's cells to another's, and return the log of the slope."""
    low, high = new[rows, cells], new[rows, cells + 1]
    slope = (high - low) / (old[rows, cells + 1] - old[rows, cells])
    # Each tail is measured from its own end, or a far score would round to it.
    below = low + slope * (ndtr(z) - old[rows, cells])
    above = 1 - high + slope * (ndtr(-z) - (1 - old[rows, cells + 1]))
    moved = np.where(below < 0.5, 1, -1) * ndtri(np.minimum(below, above).clip(1e-300, 0.5))
    moved = np.where(np.abs(z) > 30, z, moved)
    return moved, np.log(slope) + (moved**2 - z**2) / 2


def _information(points: Array) -> Array:
    """Return the mutual information of every pair, on a coarse grid."""
    n, d = points.shape
    flags = (_cells(points, COARSE_CELLS)[..., None] == np.arange(COARSE_CELLS)).reshape(n, -1)
    flags = flags.astype(np.float32)
    joint = (flags.T @ flags / n).astype(float)
    own = flags.mean(axis=0) + 1e-30
    terms = xlogy(joint, joint / np.outer(own, own))
    return terms.reshape(d, COARSE_CELLS, d, COARSE_CELLS).sum(axis=(1, 3))


def _table(parent: Array, child: Array, sample_size: float) -> Array:
    shares = np.bincount(parent * CELLS + child, minlength=CELLS**2).reshape(CELLS, -1) / len(child)
    best, sizes = (np.inf, np.zeros((CELLS, CELLS))), np.zeros((1, 1))
    for count in WAVES:
        sizes, logs = _likeliest(shares, np.pad(sizes, (0, count - len(sizes))), sample_size)
        if (cost := count * (count - 1) - sample_size * np.sum(shares * logs)) > best[0]:
            break
        best = cost, logs
    chances = np.exp(best[1]) + 1e-3 / CELLS  # A cell that no draw reached is not ruled out.
    table = np.pad(np.cumsum(chances, axis=1), ((0, 0), (1, 0)))
    return table / table[:, -1:]


def _likeliest(shares: Array, start: Array, sample_size: float) -> tuple[Array, Array]:
    """Return the waves' sizes, under a unit normal prior, and the log of each row's chances."""
    waves = np.cos(np.pi * np.outer(np.arange(CELLS) + 0.5, np.arange(len(start))) / CELLS)

    def logs_of(sizes: Array) -> Array:
        return log_softmax(waves @ sizes.reshape(start.shape) @ waves.T, axis=1)

    def loss(sizes: Array) -> tuple[float, Array]:
        logs = logs_of(sizes)
        excess = shares.sum(axis=1, keepdims=True) * np.exp(logs) - shares
        slope = (waves.T @ excess @ waves).ravel() + sizes / sample_size
        return sizes @ sizes / sample_size / 2 - np.sum(shares * logs), slope

    sizes = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"ftol": 1e-6}).x
    return sizes.reshape(start.shape), logs_of(sizes)
