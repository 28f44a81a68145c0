"""Readers, which give the log-weights of some columns, and the views that are made of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from elmcvx.arrays import Array

Reader = Callable[[slice | Array], Array]
"""Gives the float64 log-weights of some columns. The result must not be written to."""


def read_array(
    values: Array, to_logs: Callable[[Array], Array] | None, columns: slice | Array
) -> Array:
    """Read columns of a stored array, converting only those."""
    picked = values[:, columns] if isinstance(columns, slice) else _gather(values, columns)
    block = np.asarray(picked, dtype=np.float64)
    return block if to_logs is None else to_logs(block)


def _gather(values: Array, columns: Array) -> Array:
    # take() gives C order, which the row-wise passes need, but would copy a strided source whole.
    return values.take(columns, axis=1) if values.flags.c_contiguous else values[:, columns].copy()


def near(read: Reader, columns: slice | Array) -> tuple[Array, Array]:
    """Return some rising rows and their log-weights. Every other row is zero in these columns."""
    if hasattr(read, "near"):
        return read.near(columns)
    block = read(columns)
    return np.arange(len(block)), block


@dataclass(frozen=True, eq=False)
class View:
    """A reader that is made of another."""

    read: Reader


def source_of(read: Reader) -> Reader:
    return source_of(read.read) if isinstance(read, View) else read


def with_source(read: Any, source: Reader) -> Reader:
    """Return the same views of another source."""
    is_view = isinstance(read, View)
    return replace(read, read=with_source(read.read, source)) if is_view else source


@dataclass(frozen=True, eq=False)
class Stacked(View):
    """Reads ``height`` rows, and then those of ``bottom``."""

    bottom: Reader
    height: int

    def __call__(self, columns: slice | Array) -> Array:
        return np.vstack([self.read(columns), self.bottom(columns)])

    def near(self, columns: slice | Array) -> tuple[Array, Array]:
        (above, top), (below, bottom) = near(self.read, columns), near(self.bottom, columns)
        return np.append(above, self.height + below), np.vstack([top, bottom])


@dataclass(frozen=True, eq=False)
class SomeRows(View):
    """Reads only some rising ``rows``."""

    rows: Array

    def __call__(self, columns: slice | Array) -> Array:
        return pick_rows(*near(self.read, columns), self.rows)

    def near(self, columns: slice | Array) -> tuple[Array, Array]:
        present, block = near(self.read, columns)
        found = np.flatnonzero(np.isin(self.rows, present, kind="table"))
        return found, pick_rows(present, block, self.rows[found])


def pick_rows(present: Array, block: Array, rows: Any) -> Array:
    """Return some rows, in any order, of a block that has only those ``present``."""
    places = present.searchsorted(rows).clip(max=len(present) - 1)
    found = block[places]
    found[present[places] != rows] = -np.inf
    return found


def fill_rows(rows: Array, block: Array, height: int, blank: float = -np.inf) -> Array:
    """Return a block with ``blank`` in the rows that it lacks: by default, a zero weight's log."""
    if len(rows) == height:
        return block
    whole = np.full((height, block.shape[1]), blank)
    whole[rows] = block
    return whole


def rows_of(read: Reader, rows: Array) -> Reader:
    """Return a reader of some rising rows, which leaves alone any stacked part that has none."""
    if not isinstance(read, Stacked):
        return SomeRows(read, rows)
    above, below = rows[rows < read.height], rows[rows >= read.height] - read.height
    top, bottom = rows_of(read.read, above), rows_of(read.bottom, below)
    if len(above) and len(below):
        return Stacked(top, bottom, len(above))
    return top if len(above) else bottom


@dataclass(frozen=True, eq=False)
class Shifted(View):
    """Adds ``shifts`` to some of the rows."""

    shifts: dict[int, Array]

    @classmethod
    def of(cls, read: Reader, shifts: dict[int, Array]) -> "Shifted":
        """Merge these shifts with any earlier ones, so that a read costs the same after many."""
        if not isinstance(read, Shifted):
            return cls(read, shifts)
        totals = {row: shift + read.shifts.get(row, 0.0) for row, shift in shifts.items()}
        return cls(read.read, read.shifts | totals)

    def __call__(self, columns: slice | Array) -> Array:
        block = np.array(self.read(columns))
        for row, shift in self.shifts.items():
            block[row] += shift[columns]
        return block


@dataclass(frozen=True, eq=False)
class Reordered:
    """Its j-th column is column ``index[j]`` of another reader. It counts as a source."""

    read: Reader
    index: Array

    def __call__(self, columns: slice | Array) -> Array:
        return self.read(self.index[columns])

    def near(self, columns: slice | Array) -> tuple[Array, Array]:
        return near(self.read, self.index[columns])


def reordered(read: Reader, index: Array) -> Reader:
    return read.reordered(index) if hasattr(read, "reordered") else Reordered(read, index)
