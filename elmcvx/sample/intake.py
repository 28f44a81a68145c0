"""From what the user passes to a checked weight matrix."""

import math
import mmap
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import sparse

from elmcvx.arguments import doubt_a_mask, numeric, unmasked
from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError
from elmcvx.labels import by_name, labels_of, order_by_draw, places_of_an_axis
from elmcvx.sample.layouts import codes_of, rows_of
from elmcvx.sample.matrix import Span, WeightMatrix
from elmcvx.sample.names import checked_names
from elmcvx.sample.readers import Reader, pick_rows, read_array, reordered
from elmcvx.sample.sources import source_in

MOST_DENSITIES = 4_000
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


@dataclass(frozen=True)
class Layout:
    """What the user said of the rows and columns. See ``Model``."""

    counts: Any
    names: Iterable[Name] | None
    chains: Any
    families: Any
    states: Any
    times: Any
    draw_labels: Any = None


def weight_matrix(values: Any, form: Form, layout: Layout) -> tuple[WeightMatrix, Array]:
    """Check the user's arrays and return the matrix with its ``links``.

    ``links[a, b]`` says whether some draw from density a has positive weight under b. An array
    in memory is copied, so that later changes to it cannot alter a fit; a memory map is not.
    """
    values, layout = _align_labels(values, layout, f"The {form} matrix")
    source = source_in(values, form, _TO_LOGS[form])
    array: Any = source or numeric(values, f"The {form} matrix")
    sizes = (
        None
        if layout.counts is None and layout.states is not None
        else checked_counts(layout.counts)
    )
    _check_shape(array.shape, sizes)
    if form == "log-weight" and not source and array.dtype == bool:
        doubt_a_mask(array, "log_weights")
    names = checked_names(layout.names, array.shape[0])
    n = array.shape[1]
    order = None
    if layout.states is not None:
        rows = rows_of(layout.states, names, n)
        sizes = _check_counts(rows, sizes, names)
        order = np.argsort(rows, kind="stable")
        order = order if np.any(np.diff(order) < 0) else None
    if layout.families is not None and not (layout.chains is None and layout.times is None):
        raise InputError("Give families or else chains and times: a family already covers those.")
    labels = (
        _labels(getattr(layout, what), what, n, order) for what in ("chains", "families", "times")
    )
    assert sizes is not None
    matrix = WeightMatrix(
        _reader(array, form, order),
        sizes,
        names,
        next(labels),
        next(labels),
        next(labels),
        order,
        is_mapped=bool(source) or _is_mapped(array),
        draw_labels=layout.draw_labels,
    )
    return matrix, scan(matrix, partial(_refuse_entry, matrix, values if source else array, form))


def _align_labels(values: Any, layout: Layout, what: str) -> tuple[Any, Layout]:
    """Put labelled rows and counts in the names' order, and labelled draws in the matrix's."""
    rows, counts, names = labels_of(values, 0), layout.counts, layout.names
    # A sparse or a stored array may have a shape and no length.
    shape = getattr(values, "shape", None)
    if shape is None and isinstance(values, Sized):
        shape = (len(values),)
    if not (shape and (size := shape[0])):
        return values, layout
    if names is None and rows is not None and set(rows) != set(range(size)):
        known = tuple(rows)  # They say which count is whose, though the names stay 0, 1, ….
        names = known if isinstance(values, Mapping) else None
    else:
        known = checked_names(names, size)
    values = by_name(values, known, what)
    if (labels := labels_of(counts)) is not None:
        if names is None and rows is None and not set(labels) <= set(known):
            known = _sorted_labels(labels)
        # The names and the counts may be two columns of one table, whose index then pairs them.
        index = labels_of(names)
        is_paired = index is not None and set(index) == set(labels) != set(known)
        places = places_of_an_axis(labels, [*index] if is_paired else known, "counts")
        given = checked_counts([*counts.values()] if isinstance(counts, Mapping) else counts)
        counts = np.bincount(places, given, len(known))  # As value_counts() leaves out a 0.
    draws = labels_of(values, 1) if layout.draw_labels is None else layout.draw_labels
    columns = {
        field: np.asarray(given)[order]
        for field in ("chains", "families", "states", "times")
        if not isinstance(given := getattr(layout, field), Mapping)
        and not isinstance(order := order_by_draw(labels_of(given), draws, field), slice)
    }
    names = None if names is None else known
    return values, replace(layout, counts=counts, names=names, draw_labels=draws, **columns)


def _sorted_labels(labels: Any) -> tuple[Name, ...]:
    """Return the labels of counts for a matrix that has none, if their order is not in doubt."""
    if [*labels] != sorted(labels, key=lambda label: (str(type(label)), label)):
        raise InputError(
            f"counts is labelled {[*labels]}, but the matrix's rows have no names, and "
            "value_counts() puts the largest first. Give names= in the order of the rows."
        )
    return tuple(labels)


def _reader(array: Any, form: Form, order: Array | None) -> Reader:
    to_logs = _TO_LOGS[form]
    if callable(array) or _is_mapped(array):
        read = array if callable(array) else partial(read_array, _frozen(array.view()), to_logs)
        return read if order is None else reordered(read, order)
    if order is not None:
        array = array.take(order, axis=1)
    if to_logs is not None and array.dtype == np.float64:
        return partial(read_array, _frozen(np.ascontiguousarray(to_logs(array))), None)
    return partial(
        read_array, _frozen(np.array(array, order="C", copy=order is None or None)), to_logs
    )


def _check_counts(rows: Array, counts: Array | None, names: tuple[Name, ...]) -> Array:
    found = np.bincount(rows, minlength=len(names))
    if counts is not None and (is_wrong := found != counts).any():
        row = int(is_wrong.argmax())
        raise InputError(
            f"states gives density {names[row]!r} {found[row]} draws, and counts does not. Correct "
            "one, or pass counts=None."
        )
    return _frozen(found)


def scan(matrix: WeightMatrix, refuse: Callable[[int, slice], None] | None = None) -> Array:
    """Return the links between densities, calling ``refuse`` on a block with a bad entry."""
    pieces = matrix.by_piece(_links)
    for span in (bad for _, bad in pieces if bad):
        for row, start, size in zip(matrix.sampled[span.owners], span.starts, span.sizes):
            if refuse:
                refuse(row, slice(span.columns.start + start, span.columns.start + start + size))
    return np.any([links for links, _ in pieces], axis=0)


@np.errstate(all="ignore")
def _links(matrix: WeightMatrix) -> tuple[Array, Span | None]:
    """Return the links, up to the first span that has a bad entry, and that span."""
    links, ones = np.zeros((len(matrix.names),) * 2, bool), np.ones(len(matrix.names))
    for span in matrix.all_spans():
        (present, block), rows = matrix.near(span.columns), matrix.sampled[span.owners]
        if len(present) == len(ones) and math.isfinite((ones @ block).sum()):  # The usual case.
            links[rows] = True
            continue
        largest = np.maximum.reduceat(block, span.starts, axis=1)
        own = (
            pick_rows(present, block, rows)[span.places(np.arange(len(rows)))]
            if len(present)
            else -ones * np.inf
        )
        if not (own.min() > -np.inf and largest.max() < np.inf):
            return links, span
        links[np.ix_(rows, present)] |= (largest > -np.inf).T
    return links, None


def _refuse_entry(matrix: WeightMatrix, given: Any, form: Form, owner: int, columns: slice) -> None:
    block = matrix.read(columns)
    bad = np.argwhere(~(block < np.inf))
    if len(bad):
        row = bad[0][0]
        column = matrix.given_column(bad[0][1] + columns.start)
        given = given.tocsr() if sparse.issparse(given) else given
        value = float(block[tuple(bad[0])] if callable(given) else given[row, column])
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
    if block[owner].min() > -np.inf:
        return
    column = matrix.given_column(columns.start + int(np.argmin(block[owner])))
    raise InputError(
        f"Column {column} was drawn from density {matrix.names[owner]!r} but has zero weight under "
        "it. Check that the columns are grouped in the order of counts, or pass states=, and that "
        "the sampler and the weight agree on the support."
    )


def _check_shape(shape: tuple[int, ...], counts: Array | None) -> None:
    if counts is None and len(shape) != 2:
        raise InputError(f"The matrix has shape {shape}; give one row for each density.")
    wanted = shape if counts is None else (len(counts), int(counts.sum()))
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


def _labels(labels: Any, what: str, n: int, order: Array | None) -> Array | None:
    if labels is None:
        return None
    array = unmasked(labels, what)
    if array.shape != (n,):
        raise InputError(f"{what} has shape {array.shape}; give one label per column, {(n,)}.")
    if what == "times":
        array = numeric(_elapsed_times(array), what)
        if not np.isfinite(array).all():
            raise InputError("times must be finite, but holds NaN or infinity.")
    elif array.dtype.kind in "OSU":
        array = codes_of(array.tolist(), what)[0]
    elif array.dtype.kind == "f" and not np.all(np.isfinite(array) & (array == array.round())):
        raise InputError(f"{what} must be integer labels, but holds fractions, NaN or infinity.")
    return _frozen(array.copy() if order is None else array[order])


def _elapsed_times(times: Array) -> Array:
    """Return dates as the time since the first. One with a time zone comes as an object."""
    if times.dtype == object and isinstance(times[0], datetime):
        return np.array([(time - times[0]).total_seconds() for time in times])
    if times.dtype.kind in "mM":
        return np.where(np.isnat(times), np.nan, (times - times[0]).astype(np.int64))
    return times


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
