"""The noise of draws that depend on each other: along chains, within families, or through time.

Each density's features are centred and summed into cells. Chains of different densities are
independent, and give one estimate each. Families and times cut across densities, so there the cells
are shared, and their sums give one estimate for all.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import fdtrc

from elmcvx.arrays import Array
from elmcvx.noise.chains import MANY_CHAINS, MOST_CELLS, Chains, LongRun, slowest_combination
from elmcvx.noise.features import bin_features, near_features
from elmcvx.noise.noise import Factor, Noise
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.readers import fill_rows
from elmcvx.weights import effective_size

ONE_FAMILY = "its draws are all one family, so their error cannot be measured"
COUPLED = 0.05
"""The level at which chains that run side by side are found to depend on each other."""
CELLS_PER_DIRECTION = 20
"""Among too many directions, one looks slow by chance. So there are 20 times for each."""


@dataclass(frozen=True, eq=False)
class Dependence:
    """What the labels showed.

    Attributes
    ----------
    autocorrelation_time, doubts : by row, the second being any sign of unmixed chains.
    own : for each sampled density, a factor of the covariance of its own draws' sum.
    families : a label for each column, if only whole groups of columns across densities are
        independent.
    """

    noise: Noise
    autocorrelation_time: Array
    doubts: dict[int, str]
    own: tuple[Factor, ...]
    families: Array | None = None


def dependence(matrix: WeightMatrix, z: Array, hessian: Array) -> Dependence:
    if matrix.families is not None:
        return _of_families(matrix, z, matrix.families)
    if matrix.times is not None:
        return _through_time(matrix, z, hessian, np.unique(matrix.times, return_inverse=True)[1])
    apart, counts = _of_chains(matrix, z), matrix.counts[matrix.sampled]
    if not _may_be_coupled(matrix):
        return apart
    # Replica exchange couples its chains, and people label them all the same. So look, and if the
    # sum across densities varies more than it should, take a column's place for its time.
    joint = _through_time(matrix, z, hessian, np.tile(np.arange(counts[0]), len(counts)))
    slowest = np.zeros((1, matrix.size))
    slowest[0, matrix.sampled] = _least_determined(hessian, 1)[:, 0]
    (one, one_dof), (other, other_dof) = (found.noise.along(slowest) for found in (joint, apart))
    is_coupled = fdtrc(one_dof, other_dof, one / np.maximum(other, 1e-300))[0] < COUPLED
    return joint if is_coupled else apart


def _may_be_coupled(matrix: WeightMatrix) -> bool:
    """Say whether the densities have equally many draws, in few chains or in chains alike."""
    counts = matrix.counts[matrix.sampled]
    if matrix.chains is None or len(counts) < 2 or np.ptp(counts) or counts[0] < 100:
        return False
    first, second = (np.unique(matrix.chains[matrix.columns(row)]) for row in matrix.sampled[:2])
    return max(len(first), len(second)) < MANY_CHAINS or np.array_equal(first, second)


def _least_determined(hessian: Array, count: int) -> Array:
    """Return in columns the directions that the draws determine least, flat ones aside."""
    sizes, ways = np.linalg.eigh(hessian)
    curved = sizes > 1e-12 * sizes[-1]
    return ways[:, curved][:, :count] if curved.any() else 0 * ways[:, :1]


@np.errstate(under="ignore")
def _sums(
    matrix: WeightMatrix, z: Array, row: int, cells: Array, count: int
) -> tuple[Array, Array, Array]:
    """Return the features that one density's draws have, their centred sums, and their squares.

    The sums have a row for each cell, and the squares are summed over all the cells.
    """
    first, width = matrix.columns(row).start, matrix.size - len(matrix.bins)
    sums, squares = np.zeros((matrix.size, count)), np.zeros(matrix.size)
    entries, centre, others = np.zeros(0, int), np.zeros(width), np.zeros(width)
    others[matrix.sampled], others[row] = -1.0, 0.0
    for columns in matrix.blocks(row):
        present, phi = near_features(matrix, z, columns)
        entries = np.union1d(entries, present)
        phi = fill_rows(entries.searchsorted(present), phi, len(entries), blank=0.0)
        here = cells[columns.start - first : columns.stop - first]
        if matrix.bins:
            bins = bin_features(matrix, phi, columns).tocoo()
            np.add.at(sums, (width + bins.row, here[bins.col]), bins.data)
            np.add.at(squares, width + bins.row, np.square(bins.data))
        # Work with φ_own − 1, summed from the others, so that a weak overlap is not rounded away.
        gained = 0.0 if matrix.factors is None else matrix.factors[columns] - 1
        phi[entries.searchsorted(row)] = others[entries] @ phi + gained
        if columns.start == first:
            centre[entries] = phi[:, :: 1 + phi.shape[1] // 64].mean(axis=1)
        phi -= centre[entries, None]
        squares[entries] += np.einsum("ij,ij->i", phi, phi)
        if len(entries) < len(here):
            sums[entries] += [np.bincount(here, values, count) for values in phi]
        else:
            ones = np.ones(len(here)), here, np.arange(len(here) + 1)
            sums[entries] += (sparse.csc_array(ones, (count, len(here))) @ phi.T).T
    entries = np.append(entries, np.arange(width, matrix.size))
    offset = (sums := sums[entries].T).sum(axis=0) / len(cells)
    sizes = np.bincount(cells, minlength=count)
    return entries, sums - np.outer(sizes, offset), squares[entries] - len(cells) * offset**2


def _of_chains(matrix: WeightMatrix, z: Array) -> Dependence:
    assert matrix.chains is not None
    autocorrelation_time, own, dofs, doubts = np.ones(matrix.size), [], [], dict[int, str]()
    for row in matrix.sampled.tolist():
        chains = Chains.of(matrix.chains[matrix.columns(row)])
        entries, sums, squares = _sums(matrix, z, row, chains.cells, chains.cells.max() + 1)
        run = chains.long_run(sums, squares)
        own.append(Factor.of(entries, run.factor / matrix.n))
        dofs.append(run.dof)
        autocorrelation_time[row] = run.autocorrelation_time
        doubts |= {row: run.doubt} if run.doubt else {}
    noise = Noise(np.zeros((matrix.size, matrix.size)), factors=tuple(own), dofs=tuple(dofs))
    return Dependence(noise, autocorrelation_time, doubts, tuple(own))


def _shared_features(
    matrix: WeightMatrix, z: Array, cells: Array
) -> Iterator[tuple[int, Array, Array, Array]]:
    count = cells.max() + 1
    for row in matrix.sampled.tolist():
        yield row, *_sums(matrix, z, row, cells[matrix.columns(row)], count)


def _joint(matrix: WeightMatrix, run: LongRun) -> Noise:
    factor = Factor.of(np.arange(matrix.size), run.factor / matrix.n)
    return Noise(np.zeros((matrix.size, matrix.size)), factors=(factor,), dofs=(run.dof,))


def _of_families(matrix: WeightMatrix, z: Array, families: Array) -> Dependence:
    cells = np.unique(families, return_inverse=True)[1] % MOST_CELLS
    total = np.zeros((cells.max() + 1, matrix.size))
    autocorrelation_time = np.ones(matrix.size)
    own = []
    for row, entries, sums, squares in _shared_features(matrix, z, cells):
        total[:, entries] += sums
        own.append(Factor.of(entries, sums / matrix.n))
        autocorrelation_time[row] = LongRun.of(sums, np.inf, squares).autocorrelation_time
    sizes = {row: effective_size(np.bincount(cells[matrix.columns(row)])) for row in matrix.sampled}
    if (dof := min(sizes.values()) - 1) < 0.5:
        doubts = {min(sizes, key=sizes.__getitem__): ONE_FAMILY}
        return Dependence(
            Noise(1e12 * np.eye(matrix.size), 1.0, is_measured=False),
            autocorrelation_time,
            doubts,
            tuple(own),
            families,
        )
    run = LongRun(total * np.sqrt(1 + 1 / dof), dof)
    return Dependence(_joint(matrix, run), autocorrelation_time, {}, tuple(own), families)


def _through_time(matrix: WeightMatrix, z: Array, hessian: Array, steps: Array) -> Dependence:
    """Treat the sum over all densities at each time as one chain."""
    chain = Chains.of(np.zeros(steps.max() + 1))
    total, scatter = np.zeros((chain.cells.max() + 1, matrix.size)), np.zeros(matrix.size)
    autocorrelation_time, own = np.ones(matrix.size), []
    for row, entries, sums, squares in _shared_features(matrix, z, chain.cells[steps]):
        total[:, entries] += sums
        scatter[entries] += squares
        # Only the features that this density's draws move are worth the time of a spectrum.
        moved = np.sort(np.argsort(squares)[-8:])
        run = chain.long_run(sums, squares * np.isin(np.arange(len(entries)), moved))
        autocorrelation_time[row] = run.autocorrelation_time
        own.append(Factor.of(entries, run.factor / matrix.n))
    # A slow drift that all the features share can be faint in each of them.
    ways = _least_determined(hessian, max(len(total) // CELLS_PER_DIRECTION, 1))
    run = chain.long_run(total, scatter, slowest_combination(total[:, matrix.sampled] @ ways))
    doubts = {int(autocorrelation_time.argmax()): run.doubt} if run.doubt else {}
    blocks = steps * int(np.clip(run.dof, 4, steps.max() + 4)) // (steps.max() + 1)
    return Dependence(_joint(matrix, run), autocorrelation_time, doubts, tuple(own), blocks)
