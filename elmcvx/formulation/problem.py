"""D as a CVXPY expression, which is its definition."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.sample.matrix import WeightMatrix


@dataclass(frozen=True)
class DistinctColumns:
    """The distinct columns of the sampled rows.

    Each has its largest entry taken out, so columns equal up to a factor merge as well. ``shares``
    is the fraction of the draws that each stands for, and ``offset`` the mean taken out.
    """

    log_weights: Array
    shares: Array
    offset: float


def distinct_columns(matrix: WeightMatrix, most_cones: float = np.inf) -> DistinctColumns | None:
    """Merge equal columns, or give up with None once they need more than ``most_cones`` cones."""
    seen: dict[bytes, int] = {}
    offset, cones = 0.0, 0
    for columns in matrix.all_blocks():
        block = matrix.of_sampled(matrix.read(columns))
        top = block.max(axis=0)
        offset += top.sum() / matrix.n
        packed = np.ascontiguousarray((block - top).T).view(f"V{8 * len(block)}").ravel()
        keys, first, times = np.unique(packed, return_index=True, return_counts=True)
        supports = np.isfinite(block[:, first]).sum(axis=0)
        for key, count, support in zip(keys.tolist(), times.tolist(), supports.tolist()):
            cones += support if key not in seen and support > 1 else 0
            seen[key] = seen.get(key, 0) + count
        if cones > most_cones:
            return None
    values = np.frombuffer(b"".join(seen)).reshape(len(seen), -1).T
    return DistinctColumns(values, np.fromiter(seen.values(), float) / matrix.n, offset)


def log_sum_exp_objective(
    columns: DistinctColumns, shares: Array, z: Any, centre: Array, depth: float = np.inf
) -> Any:
    """Return D/n as a CVXPY expression in ``z``, the variable of the sampled densities.

    Zero weights are left out: columns are grouped by how many densities they touch, and one that
    touches a single density is linear. Each log-sum-exp is written around ``centre``, so that the
    solver meets small numbers if the optimum is near it. A finite ``depth`` raises positive
    weights to at least exp(−depth) of their column's largest.
    """
    shifted = columns.log_weights + centre[:, None]
    top = shifted.max(axis=0)
    positive = np.isfinite(shifted)
    shifted = np.maximum(shifted - top, -depth)
    supports = positive.sum(axis=0)
    step = z - centre
    slope = positive[:, supports == 1] @ columns.shares[supports == 1] - shares
    objective = slope @ step + (columns.offset + top @ columns.shares - shares @ centre)
    for size in np.unique(supports[supports > 1]).tolist():
        chosen = supports == size
        column, row = np.nonzero(positive[:, chosen].T)
        pick = sparse.csr_array((np.ones(len(row)), (np.arange(len(row)), row)), (len(row), z.size))
        exponents = pick @ step + shifted[:, chosen][row, column]
        table = cp.reshape(exponents, (size, int(chosen.sum())), order="F")
        objective += columns.shares[chosen] @ cp.log_sum_exp(table, axis=0)
    return objective
