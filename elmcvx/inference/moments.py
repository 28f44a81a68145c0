"""Everything that the error bars need from the draws, gathered in one pass."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.objective import Derivatives
from elmcvx.inference.chains import MOST_CELLS, Chains, LongRun
from elmcvx.inference.features import Group, sum_group
from elmcvx.inference.noise import Noise
from elmcvx.weights import effective_size

ONE_FAMILY = "its draws are all one family, so their error cannot be measured"


@dataclass(frozen=True, eq=False)
class Moments:
    """Moments of the features φ over all n draws.

    Attributes
    ----------
    mean, gram : the means of φ and of φφᵀ.
    fourth : the mean of φ⁴ for each unsampled density.
    derivatives : those of D/n.
    noise : the covariance Ω of the mean of φ.
    independent : what Ω would be if the draws were independent.
    memory, doubts : by row, each density's autocorrelation time and any sign of unmixed chains.
    """

    mean: Array
    gram: Array
    fourth: Array
    derivatives: Derivatives
    noise: Noise
    independent: Array
    memory: Array
    doubts: dict[int, str]

    @property
    def unmeasured(self) -> bool:
        """Whether one family holds a density's draws, so that nothing measures their variance."""
        return ONE_FAMILY in self.doubts.values()


@np.errstate(under="ignore")
def measure(matrix: WeightMatrix, z: Array) -> Moments:
    """Return the moments at z, which has an entry for every density."""
    s, n, rows = matrix.size, matrix.n, matrix.sampled
    flows, gram, independent, unseen = (np.zeros((s, s)) for _ in range(4))
    fourth, largest, memory, doubts = np.zeros(len(matrix.unsampled)), 0.0, np.ones(len(z)), {}
    noise, family_sums = Noise(), np.zeros((0 if matrix.families is None else MOST_CELLS, s))
    for row, group, run in by_group(matrix, z):
        flows[row] = matrix.counts[row] * group.mean
        gram += group.scatter + np.outer(flows[row], group.mean)
        independent += group.scatter
        unseen += _unseen_draws(matrix, row, group.mean)
        fourth, largest = fourth + group.fourth, max(largest, group.largest)
        memory[row] = run.memory
        if run.doubt:
            doubts[row] = run.doubt
        if matrix.families is None:
            noise = noise.plus(run.covariance / n**2, run.dof)
        else:
            family_sums[: len(group.cell_sums)] += group.cell_sums
    if matrix.families is not None:
        noise = _between_families(matrix, family_sums, doubts)
    block = np.ix_(rows, rows)
    largest += np.abs(z[rows]).max()
    return Moments(
        flows.sum(axis=0) / n,
        gram / n,
        fourth / n,
        Derivatives.from_sums(flows[block], gram[block], n, largest),
        noise.plus(unseen / n**2, np.inf),
        independent / n**2,
        memory,
        doubts,
    )


def by_group(matrix: WeightMatrix, z: Array) -> Iterator[tuple[int, Group, LongRun]]:
    """Yield each sampled density's row, its sums, and the covariance of its total."""
    families = None if matrix.families is None else _family_cells(matrix.families)
    for row in matrix.sampled.tolist():
        size, columns = matrix.counts[row], matrix.columns(row)
        chains = None if matrix.chains is None else Chains.of(matrix.chains[columns])
        if families is not None:
            group = sum_group(matrix, z, row, families[columns])
            yield row, group, LongRun(group.cell_sums.T @ group.cell_sums, np.inf)
        elif chains is None or len(chains.lengths) == size:
            group, dof = sum_group(matrix, z, row, None), max(size - 1, 1)
            yield row, group, LongRun(group.scatter * (size / dof), dof)
        else:
            group = sum_group(matrix, z, row, chains.cells)
            yield row, group, chains.long_run(group.cell_sums, group.scatter)


def _family_cells(families: Array) -> Array:
    return np.unique(families, return_inverse=True)[1] % MOST_CELLS


def _between_families(matrix: WeightMatrix, sums: Array, doubts: dict[int, str]) -> Noise:
    assert matrix.families is not None
    cells = _family_cells(matrix.families)
    worth = {row: effective_size(np.bincount(cells[matrix.columns(row)])) for row in matrix.sampled}
    if (dof := min(worth.values()) - 1) < 0.5:
        doubts[min(worth, key=worth.__getitem__)] = ONE_FAMILY
        return Noise().plus(1e12 * np.eye(sums.shape[1]), 1.0)
    return Noise().plus(sums.T @ sums * (1 + 1 / dof) / matrix.n**2, dof)


def _unseen_draws(matrix: WeightMatrix, row: int, mean: Array) -> Array | float:
    """Return the scatter of imagined draws that break a tie between two densities.

    Indicators give weight ratios that are constant until a draw falls outside one support. If
    none did, the sample variance is zero, though the next draw might. So for each density tied
    with this one we imagine one draw at which it vanishes.
    """
    probe = matrix.probe
    block = probe.read(probe.columns(row))
    ratios, rounding = np.sort(block - block[row], axis=1), 1e-12 + 4e-16 * np.abs(block[row]).max()
    middle = ratios[:, ratios.shape[1] // 2, None]
    close = ((ratios >= middle - rounding) & (ratios <= middle + rounding)).sum(axis=1)
    close[row] = 0
    tied = np.flatnonzero((close > max(ratios.shape[1] / 2, 1)) & np.isfinite(middle[:, 0]))
    if not tied.size:
        return 0.0
    imagined = np.tile(mean, (len(tied), 1))
    imagined[np.arange(len(tied)), tied] = 0.0
    for k, observed in enumerate(matrix.observed, len(matrix.names)):
        imagined[tied == observed.row, k] = 0.0
    imagined /= np.maximum(imagined[:, matrix.sampled].sum(axis=1, keepdims=True), 1 / matrix.n)
    return (imagined - mean).T @ (imagined - mean)
