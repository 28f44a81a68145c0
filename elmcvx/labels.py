"""The one door for labelled input, which is aligned by its labels or else refused.

That is a Series, a frame, a DataArray or a dict, or a list or a dict of those. Their libraries are
never imported. The labels of an axis are the pandas Index that its owner holds, or else a list.
"""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError, UnknownNameError

DROP = "drop the labels with np.asarray() if the order is right"


def suggestion(given: object, choices: Iterable[object]) -> str:
    """Return a sentence that lists ``choices`` and points to the nearest one."""
    options = list(choices)
    by_text = {str(option).lower(): option for option in options}
    nearest = difflib.get_close_matches(str(given).lower(), by_text, n=1)
    completed = [text for text in by_text if text.startswith(f"{given}_".lower())]
    # Of weibull_max and weibull_min, the second is the usual one.
    nearest = sorted(completed, reverse=True) or nearest
    numbers = {text: option for text, option in by_text.items() if isinstance(option, float)}
    if isinstance(given, Real) and numbers:  # Digits that look alike need not be near.
        nearest = [min(numbers, key=lambda text: abs(numbers[text] - float(given)))]
    hint = f"Did you mean {by_text[nearest[0]]!r}? " if nearest else ""
    listed = ", ".join(map(repr, options[:12])) + (", …" if len(options) > 12 else "")
    return f"{hint}The choices are {listed}."


def plain_name(name: Name) -> Name:
    """Return a name that can key a dict, with NumPy scalars as their Python twins."""
    try:
        hash(name)
    except TypeError:
        raise InputError(f"A density's name must be a string or a number, not {name!r}.") from None
    return name.item() if isinstance(name, np.generic) else name


def position(names: tuple[Name, ...], name: Name) -> int:
    """Return the row of the density called ``name``."""
    if plain_name(name) not in names:
        raise UnknownNameError(f"Unknown density {name!r}. {suggestion(name, names)}")
    return names.index(name)


def labels_of(values: Any, axis: int = 0) -> Any:
    """Return the labels along one axis, or None if it has none."""
    if isinstance(values, Mapping):
        return labels_of([*values.values()], axis) if axis else [*values]
    if isinstance(values, list | tuple):  # Its rows are read in the order of the first with labels.
        rows = map(labels_of, values if axis == 1 else ())
        return next((labels for labels in rows if labels is not None), None)
    if hasattr(values, "dims") and hasattr(values, "indexes"):
        return values.indexes.get(values.dims[axis]) if axis < len(values.dims) else None
    if hasattr(values, "axes") and hasattr(values, "iloc"):
        return values.axes[axis] if axis < len(values.axes) else None
    if axis == 1 and isinstance(columns := getattr(values, "columns", None), list):  # As in polars.
        return None if columns == [f"column_{k}" for k in range(len(columns))] else columns
    return None


def is_default(labels: Any) -> bool:
    """Say whether labels are 0, 1, 2, …, which pandas gives to what has none."""
    if isinstance(labels, list):  # A dict's keys were chosen.
        return False
    return np.array_equal(np.asarray(labels, object), np.arange(len(labels)))


def _taken(values: Any, order: Array, axis: int) -> Any:
    """Return values with one axis in this order. The other keeps its labels."""
    if isinstance(values, Mapping):
        values = [*values.values()]
    if isinstance(values, list | tuple) and axis == 0:
        return [values[k] for k in order]
    if hasattr(values, "iloc"):
        return values.take(order, axis=axis)
    if hasattr(values, "isel"):
        return values.isel({values.dims[axis]: order})
    return np.asarray(rows_in_one_order(values, "A table")).take(order, axis=axis)


def places_among(labels: Iterable[Name], names: Sequence[Name], what: str) -> Array:
    """Return the place of each label, if they are all names, or else all row numbers."""
    given = [*map(plain_name, labels)]
    for known in (names, range(len(names))):
        places = {name: place for place, name in enumerate(known)}
        if all(label in places for label in given):
            return np.array([places[label] for label in given], int)
    unknown = next(label for label in given if label not in names)
    raise InputError(
        f"{what} holds the label {unknown!r}, which is no density. {suggestion(unknown, names)}"
    )


def places_of_an_axis(labels: Any, names: Sequence[Name], what: str) -> Array:
    """Return ``places_among``, unless labels that may be only positions would then move."""
    places = places_among(labels, names, what)
    if is_default(labels) and not is_default(places):
        raise InputError(
            f"{what} has the default index 0, 1, …, which could be positions or the names "
            f"{[*names]}. Put it in the order of the names, or {DROP}."
        )
    return places


def order_by_name(labels: Any, names: Sequence[Name], what: str) -> Array:
    """Return, for each name, the position that has it for its label."""
    places = places_of_an_axis(labels, names, what)
    if len(places) != len(names) or len(set(places)) != len(names):
        raise InputError(f"{what} must have each of the labels {[*names]} once, not {[*labels]}.")
    return np.argsort(places)


def by_name(values: Any, names: Sequence[Name], what: str, axis: int = 0) -> Any:
    """Return values whose axis is in the order of the names. Unlabelled ones are left alone."""
    if (labels := labels_of(values, axis)) is None:
        return values
    return _taken(values, order_by_name(labels, names, what), axis)


def by_entry(values: Any, namings: Sequence[Sequence[Name]], what: str, axis: int = 0) -> Any:
    """Return values in the order of a vector's entries, which go by any of several ``namings``."""
    if (labels := labels_of(values, axis)) is None:
        return values
    for names in namings:
        if set(map(plain_name, labels)) == set(names):
            return by_name(values, names, what, axis)
    if is_default(labels):
        return values
    names = namings[0] if namings else ()
    odd = next((label for label in labels if label not in names), None)
    fault = "lacks a label" if odd is None else f"has the label {plain_name(odd)!r}"
    known = f"are {[*names]}. Label it alike" if names else "have none. Put it in their order"
    raise InputError(f"{what} {fault}, and the entries {known}, or {DROP}.")


def order_by_draw(labels: Any, draws: Any, what: str) -> Array | slice:
    """Return, for each of the matrix's labelled ``draws``, the position of its value."""
    if labels is None or draws is None or len(labels) != len(draws):
        return slice(None)
    if isinstance(labels, list) or isinstance(draws, list):
        places = {label: place for place, label in enumerate(labels)}
        order = np.array([places.get(label, -1) for label in draws])
    elif labels.equals(draws):
        return slice(None)
    elif labels.is_unique and draws.is_unique and labels.nlevels == draws.nlevels:
        order = labels.get_indexer(draws)
    else:
        order = np.array([-1])
    # Default labels may be the draws' own, or only positions. If the others are the same numbers
    # in another order, the two readings differ and nothing tells which is meant.
    if (is_reordered := order.min() >= 0) != (is_default(labels) or is_default(draws)):
        return order if is_reordered else slice(None)
    raise InputError(
        f"{what} is not labelled as the matrix's draws are. Give it the same labels in the same "
        f"order, as with .reindex(), or {DROP}."
    )


def rows_in_one_order(values: Any, what: str) -> Any:
    """Return a list of labelled rows with each in the order of the first, or else ``values``."""
    is_table = isinstance(values, list | tuple) and values and not isinstance(values[0], Real)
    if not is_table or (first := labels_of(values, 1)) is None:
        return values
    rows = []
    for k, row in enumerate(values):
        order = order_by_draw(labels_of(row), first, f"{what}, in row {k},")
        rows.append(np.asarray([*row.values()] if isinstance(row, Mapping) else row)[order])
    return rows
