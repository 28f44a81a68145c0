"""Labelled input: Series, frames, DataArrays and dicts are aligned by their labels, or refused.

pandas is never imported. An axis's labels are read as the pandas Index that its owner holds.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from elmcvx.arguments import plain_name, suggestion
from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError


def labels_of(values: Any, axis: int = 0) -> Any:
    """Return the labels along one axis, or None if it has none."""
    if isinstance(values, Mapping):
        return [*values] if axis == 0 else None
    if hasattr(values, "dims") and hasattr(values, "indexes"):
        return values.indexes.get(values.dims[axis]) if axis < len(values.dims) else None
    if hasattr(values, "axes") and hasattr(values, "iloc"):
        return values.axes[axis] if axis < len(values.axes) else None
    return None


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


def order_by_name(labels: Any, names: Sequence[Name], what: str) -> Array:
    """Return, for each name, the position that has it for its label."""
    places = places_among(labels, names, what)
    if len(places) != len(names) or len(set(places)) != len(names):
        raise InputError(f"{what} must have each of the labels {[*names]} once, not {[*labels]}.")
    return np.argsort(places)


def by_name(values: Any, names: Sequence[Name], what: str, axis: int = 0) -> Any:
    """Return values whose axis is in the order of the names. Unlabelled ones are left alone."""
    if (labels := labels_of(values, axis)) is None:
        return values
    order = order_by_name(labels, names, what)
    if isinstance(values, Mapping):
        return [values[labels[k]] for k in order]
    if hasattr(values, "iloc"):
        return values.take(order, axis=axis)
    return values.isel({values.dims[axis]: order})


def is_default(labels: Any) -> bool:
    """Say whether labels are 0, 1, 2, …, which pandas gives to what has none."""
    return np.array_equal(np.asarray(labels, object), np.arange(len(labels)))


def order_by_draw(labels: Any, draws: Any, what: str) -> Array | slice:
    """Return, for each of the matrix's labelled ``draws``, the position of its value."""
    if labels is None or draws is None or len(labels) != len(draws) or labels.equals(draws):
        return slice(None)
    is_comparable = labels.is_unique and labels.nlevels == draws.nlevels
    order = labels.get_indexer(draws) if is_comparable else np.array([-1])
    is_reordered = order.min() >= 0 and draws.is_unique
    # Default labels may be the draws' own, or only positions. If the others are the same numbers
    # in another order, the two readings differ and nothing tells which is meant.
    if is_reordered != (is_default(labels) or is_default(draws)):
        return order if is_reordered else slice(None)
    raise InputError(
        f"{what} is not labelled as the matrix's draws are. Give it the same labels in the same "
        "order, as with .reindex(), or drop them with np.asarray() if the order is right."
    )
