"""The chances of many bins under a density, from one pass over the draws.

A bin's chance is the mean of its indicator, so it is an unknown like any other. Chances span many
decades, so the means are taken under the density flattened by a first estimate of them:

    log P(bin) = log P̂(bin) + log mean_flat(bin) + log ℓ_flat − log ℓ.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.control_variates import LEAST_FACTOR
from elmcvx.inference.extending import Passing, with_matrix
from elmcvx.knowledge.forms import MeanOf
from elmcvx.sample.matrix import Bin
from elmcvx.sample.readers import read_array


@dataclass(frozen=True, eq=False)
class Partition:
    """Each bin's log chance, and its gradient in the y of an ``analysis`` that has the bins."""

    analysis: Analysis
    logs: Array
    rows: Array

    @classmethod
    def of(
        cls, analysis: Analysis, k: int, density: Name, labels: Array, first: Array
    ) -> "Partition":
        """``labels`` has the bin of each draw of part k, or −1, and ``first`` has each log P̂."""
        name, matrix = Passing("flattened"), analysis.parts[k].matrix
        log_weights = matrix.row(matrix.names.index(density))
        flat = np.where(labels >= 0, log_weights - first[labels], -np.inf)
        keys = [MeanOf(np.array([float(b)]), name) for b in range(len(first))]
        matrix = matrix.extended(partial(read_array, flat[None], None), (name,), {density: 1.0})
        bins = tuple(Bin(key, row=len(matrix.names) - 1) for key in keys)
        wider = with_matrix(analysis, k, replace(matrix, bins=bins, bin_labels=labels))
        point, totals = wider.point, wider.parts[k].moments.mean
        plain = totals[-len(keys) :] / totals[len(matrix.names) - 1]
        means = np.maximum([point[key] for key in keys], LEAST_FACTOR * plain)
        slopes = [((key, 1 / mean), (name, 1.0), (density, -1.0)) for key, mean in zip(keys, means)]
        logs = first + np.log(means) + point[name] - point[density]
        return cls(analysis=wider, logs=logs, rows=wider.coordinates.rows(slopes))


@np.errstate(divide="ignore", under="ignore")
def log_sums(logs: Array, labels: Array, count: int) -> Array:
    """Return log Σ exp within each bin."""
    logs = logs[labels >= 0]
    labels = labels[labels >= 0]
    tops = np.full(count, -np.inf)
    np.maximum.at(tops, labels, logs)
    return tops + np.log(np.bincount(labels, np.exp(logs - tops[labels]), count))
