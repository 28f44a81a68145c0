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
from elmcvx.noise.features import bin_features, features
from elmcvx.noise.noise import Noise
from elmcvx.sample.matrix import WeightMatrix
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
    own: tuple[Array, ...]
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
) -> tuple[Array, Array]:
    """Return one density's centred features summed by cell, and the sum of each one's squares."""
    first = matrix.columns(row).start
    centre = None
    width = matrix.size - len(matrix.bins)
    sums, squares, others = np.zeros((count, matrix.size)), np.zeros(matrix.size), np.zeros(width)
    others[matrix.sampled], others[row] = -1.0, 0.0
    for columns in matrix.blocks(row):
        phi = features(matrix, z, columns)
        here = cells[columns.start - first : columns.stop - first]
        if matrix.bins:
            bins = bin_features(matrix, phi, columns).tocoo()
            np.add.at(sums, (here[bins.col], width + bins.row), bins.data)
            np.add.at(squares, width + bins.row, np.square(bins.data))
        # Work with φ_own − 1, summed from the others, so that a weak overlap is not rounded away.
        phi[row] = others @ phi + (0.0 if matrix.factors is None else matrix.factors[columns] - 1)
        centre = phi[:, :: 1 + phi.shape[1] // 64].mean(axis=1) if centre is None else centre
        phi -= centre[:, None]
        squares[:width] += np.einsum("ij,ij->i", phi, phi)
        if width < len(here):
            sums[:, :width] += np.transpose([np.bincount(here, values, count) for values in phi])
        else:
            entries = np.ones(len(here)), here, np.arange(len(here) + 1)
            sums[:, :width] += sparse.csc_array(entries, (count, len(here))) @ phi.T
    offset = sums.sum(axis=0) / len(cells)
    sizes = np.bincount(cells, minlength=count)
    return sums - np.outer(sizes, offset), squares - len(cells) * offset**2


def _short(factor: Array) -> Array:
    """Return a factor of the same covariance with no more rows than columns."""
    return np.asarray(np.linalg.qr(factor, "r")) if len(factor) > factor.shape[1] else factor


def _of_chains(matrix: WeightMatrix, z: Array) -> Dependence:
    assert matrix.chains is not None
    autocorrelation_time, runs, doubts = np.ones(matrix.size), [], dict[int, str]()
    for row in matrix.sampled.tolist():
        chains = Chains.of(matrix.chains[matrix.columns(row)])
        runs.append(
            run := chains.long_run(*_sums(matrix, z, row, chains.cells, chains.cells.max() + 1))
        )
        autocorrelation_time[row] = run.autocorrelation_time
        doubts |= {row: run.doubt} if run.doubt else {}
    own = tuple(_short(run.factor) / matrix.n for run in runs)
    nothing = np.zeros((matrix.size, matrix.size))
    return Dependence(
        Noise(nothing, np.inf, own, tuple(run.dof for run in runs)),
        autocorrelation_time,
        doubts,
        own,
    )


def _shared_features(
    matrix: WeightMatrix, z: Array, cells: Array
) -> Iterator[tuple[int, Array, Array]]:
    for row in matrix.sampled.tolist():
        yield row, *_sums(matrix, z, row, cells[matrix.columns(row)], cells.max() + 1)


def _joint(matrix: WeightMatrix, run: LongRun) -> Noise:
    factor = _short(run.factor) / matrix.n
    return Noise(np.zeros((matrix.size, matrix.size)), np.inf, (factor,), (run.dof,))


def _of_families(matrix: WeightMatrix, z: Array, families: Array) -> Dependence:
    cells = np.unique(families, return_inverse=True)[1] % MOST_CELLS
    total = np.zeros((cells.max() + 1, matrix.size))
    autocorrelation_time = np.ones(matrix.size)
    own = []
    for row, sums, squares in _shared_features(matrix, z, cells):
        total += sums
        own.append(_short(sums) / matrix.n)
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
    for row, sums, squares in _shared_features(matrix, z, chain.cells[steps]):
        total, scatter = total + sums, scatter + squares
        # Only the features that this density's draws move are worth the time of a spectrum.
        moved = np.sort(np.argsort(squares)[-8:])
        run = chain.long_run(sums, squares * np.isin(np.arange(matrix.size), moved))
        autocorrelation_time[row] = run.autocorrelation_time
        own.append(_short(run.factor) / matrix.n)
    # A slow drift that all the features share can be faint in each of them.
    ways = _least_determined(hessian, max(len(total) // CELLS_PER_DIRECTION, 1))
    run = chain.long_run(total, scatter, slowest_combination(total[:, matrix.sampled] @ ways))
    doubts = {int(autocorrelation_time.argmax()): run.doubt} if run.doubt else {}
    blocks = steps * int(np.clip(run.dof, 4, steps.max() + 4)) // (steps.max() + 1)
    return Dependence(_joint(matrix, run), autocorrelation_time, doubts, tuple(own), blocks)
