"""From what the user passes to a checked weight matrix."""

import mmap
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal, NoReturn

import numpy as np

from elmcvx.arguments import numeric
from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError
from elmcvx.formulation.matrix import WeightMatrix, read_array
from elmcvx.formulation.names import checked_names

MOST_DENSITIES = 1_000
"""Every solver and the covariance hold dense s × s matrices."""

Form = Literal["log-weight", "weight", "potential"]


def _log(weights: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):  # scan() reports what is negative.
        return np.log(weights)


_TO_LOGS: dict[Form, Callable[[Array], Array] | None] = {
    "log-weight": None,
    "weight": _log,
    "potential": np.negative,
}
_ZERO: dict[Form, str] = {"log-weight": "-inf", "weight": "0", "potential": "+inf"}


def checked_counts(counts: Any) -> Array:
    """Return the number of draws from each density, as integers."""
    array = numeric(counts, "counts")
    if array.ndim != 1 or not np.all(np.isfinite(array) & (array >= 0) & (array == array.round())):
        raise InputError(f"counts must be a list of whole numbers, none negative, not {counts!r}.")
    if not array.any():
        raise InputError("counts are all zero; at least one density must have draws.")
    return _frozen(array.astype(np.int64))


def weight_matrix(
    values: Any, form: Form, counts: Any, names: Iterable[Name] | None, chains: Any, families: Any
) -> tuple[WeightMatrix, Array]:
    """Check the user's arrays and return the matrix with its ``links``.

    ``links[a, b]`` says whether some draw from density a has positive weight under b. An array
    in memory is copied, so that later changes to it cannot alter a fit; a memory map is not.
    """
    array, sizes = numeric(values, f"The {form} matrix"), checked_counts(counts)
    _check_shape(array.shape, sizes)
    if chains is not None and families is not None:
        raise InputError("Give chains or families, not both: a family already covers its chains.")
    to_logs = _TO_LOGS[form]
    if _is_mapped(array):
        stored = array
    elif to_logs is not None and array.dtype == np.float64:
        stored, to_logs = np.ascontiguousarray(to_logs(array)), None
    else:
        stored = np.array(array, order="C")
    matrix = WeightMatrix(
        partial(read_array, _frozen(stored.view()), to_logs),
        sizes,
        checked_names(names, len(sizes)),
        _labels(chains, "chains", array.shape[1]),
        _labels(families, "families", array.shape[1]),
    )
    return matrix, scan(matrix, partial(_refuse_entry, matrix, array, form))


def scan(matrix: WeightMatrix, refuse: Callable[[int, slice], None] | None = None) -> Array:
    """Return the links between densities, calling ``refuse`` on a block with a bad entry."""
    links = np.zeros((len(matrix.names),) * 2, bool)
    for row in matrix.sampled:
        for columns in matrix.blocks(row):
            block = matrix.read(columns)
            largest = block.max(axis=1)
            if refuse and not (largest.max() < np.inf and block[row].min() > -np.inf):
                refuse(row, columns)
            links[row] |= largest > -np.inf
    return links


def _refuse_entry(
    matrix: WeightMatrix, given: Array, form: Form, owner: int, columns: slice
) -> NoReturn:
    block = matrix.read(columns)
    bad = np.argwhere(~(block < np.inf))
    if len(bad):
        row, column = bad[0][0], bad[0][1] + columns.start
        value = float(given[row, column])
        if np.isnan(value):
            raise InputError(
                f"The {form} of density {matrix.names[row]!r} at column {column} is NaN. If it was "
                "not computed, compute it: every draw is needed under every density, and any "
                "stand-in biases the answer. If only neighbours can be computed, solve each pair "
                f"as a model of its own. Only a weight that is truly zero is written {_ZERO[form]}."
            )
        fault = "negative" if form == "weight" and value < 0 else "not finite"
        raise InputError(
            f"The {form} of density {matrix.names[row]!r} at column {column} is {value:+g}, which "
            f"is {fault}. Check how it was computed; an exact zero weight is written {_ZERO[form]}."
        )
    column = columns.start + int(np.argmin(block[owner]))
    raise InputError(
        f"Column {column} was drawn from density {matrix.names[owner]!r} but has zero weight under "
        "it. Check that the columns are grouped in the order of counts, and that the sampler and "
        "the weight agree on the support."
    )


def _check_shape(shape: tuple[int, ...], counts: Array) -> None:
    wanted = (len(counts), int(counts.sum()))
    if shape != wanted:
        if shape == wanted[::-1]:
            cause = "It looks transposed: pass its .T"
        elif len(shape) == 2 and shape[0] == wanted[0]:
            cause = f"The counts sum to {wanted[1]}, but must sum to its {shape[1]} columns"
        else:
            cause = "Give one row and one count for each density, and one column for each draw"
        raise InputError(f"The matrix has shape {shape}, but counts call for {wanted}. {cause}.")
    if shape[0] > MOST_DENSITIES:
        raise InputError(
            f"There are {shape[0]:,} densities, and the limit is {MOST_DENSITIES:,}. Merge similar "
            "ones, or leave the unsampled ones out and pass them to fit.reweight() in batches."
        )


def _labels(labels: Any, what: str, n: int) -> Array | None:
    if labels is None:
        return None
    array = numeric(labels, what)
    if array.shape != (n,):
        raise InputError(f"{what} has shape {array.shape}; give one label per column, {(n,)}.")
    if array.dtype.kind == "f" and not np.all(np.isfinite(array) & (array == array.round())):
        raise InputError(f"{what} must be integer labels, but holds fractions, NaN or infinity.")
    return _frozen(array.copy())


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
