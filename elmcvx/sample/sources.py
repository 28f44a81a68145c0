"""Matrices that are never held whole: sparse, computed, lazily sliced, or spread over a cluster.

Each source has a ``shape``, and is a reader of log-weights.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from elmcvx.arguments import floats, numeric
from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.sample.readers import Reader, fill_rows, read_array

WINDOW_ENTRIES = 1 << 22
"""A stored array is fetched 32 MB at a time, or by whole chunks if those are larger."""
RETRIED = 16
"""The draws at which a function is called a second time, to see that it gives the same answer."""

ToLogs = Callable[[Array], Array] | None


@dataclass(frozen=True, eq=False)
class Sparse:
    """Log-weights by compressed columns. An absent entry is a zero weight."""

    logs: Any

    @classmethod
    def of(cls, weights: Any) -> "Sparse":
        logs = sparse.csc_array(weights, dtype=np.float64, copy=True)
        logs.sum_duplicates()
        with np.errstate(divide="ignore", invalid="ignore"):  # The scan reports what is negative.
            np.log(logs.data, out=logs.data)
        return cls(logs)

    @property
    def shape(self) -> tuple[int, int]:
        return self.logs.shape

    def near(self, columns: slice | Array) -> tuple[Array, Array]:
        part = self.logs[:, columns]
        rows = np.flatnonzero(is_present := np.bincount(part.indices, minlength=self.shape[0]) > 0)
        block = np.full((len(rows), part.shape[1]), -np.inf)
        places = np.repeat(np.arange(part.shape[1]), np.diff(part.indptr))
        block[(is_present.cumsum() - 1)[part.indices], places] = part.data
        return rows, block

    def __call__(self, columns: slice | Array) -> Array:
        return fill_rows(*self.near(columns), self.shape[0])


@dataclass(frozen=True, eq=False)
class Computed:
    """``function`` of some ``points`` gives their columns, each of ``height`` log-weights."""

    function: Callable[[Any], Any]
    points: Any
    height: int

    @classmethod
    def of(cls, function: Any, points: Any) -> "Computed":
        if not callable(function):
            raise InputError("from_function takes a function of some points, and then the points.")
        points = np.array(points) if isinstance(points, list | tuple) else points
        if not (hasattr(points, "shape") and points.shape and points.shape[0]):
            raise InputError("points must be an array or a frame, with a row for each draw.")
        points = points if isinstance(points, np.memmap) or is_stored(points) else points.copy()
        # One point alone shows whether the rows are the densities, even in a square matrix.
        first = cls(function, points, 0)._evaluate(slice(0, 1))
        found = cls(function, points, height=max(first.size, 1))
        found(slice(0, 1))
        found._require_repeatable()
        return found

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.points.shape[0]

    def _evaluate(self, columns: slice | Array) -> Array:
        # The function has a copy, which it may change.
        if hasattr(self.points, "iloc"):
            some = self.points.iloc[columns].copy()
        elif isinstance(columns, slice) or not is_stored(self.points):
            some = np.array(self.points[columns])
        else:  # A stored array may take only rising indices.
            distinct, places = np.unique(columns, return_inverse=True)
            some = np.array(self.points[distinct])[places]
        return floats(self.function(some), "What log_weights returns")

    def __call__(self, columns: slice | Array) -> Array:
        draws = range(self.shape[1])[columns] if isinstance(columns, slice) else columns
        if (block := self._evaluate(columns)).shape != (self.height, len(draws)):
            raise InputError(
                f"log_weights returned the shape {block.shape} for {len(draws)} points, from draw "
                f"{draws[0]} on. It must have a row for each density and a column for each point: "
                f"{(self.height, len(draws))}."
            )
        return np.ascontiguousarray(block)

    def _require_repeatable(self) -> None:
        """Every pass computes the weights afresh, in other batches, and must find the same."""
        draws = np.unique(np.linspace(0, self.shape[1] - 1, RETRIED).astype(int))
        for draw, first in zip(draws[1::2], self(draws).T[1::2]):
            again = self(np.array([0, draw]))[:, 1]
            size = np.abs(first[np.isfinite(first)]).max(initial=1.0)
            rounding = 1e-5 if np.all(first == first.astype(np.float32)) else 1e-12
            if not np.allclose(again, first, rtol=0, atol=rounding * size, equal_nan=True):
                raise InputError(
                    f"log_weights gave another answer the second time for draw {draw}. A draw's "
                    "weights must not be random, nor depend on the other points in the call."
                )


def is_stored(values: Any) -> bool:
    """Say whether something slices as an array does, and is not one in memory."""
    is_array = all(hasattr(values, name) for name in ("shape", "dtype", "__getitem__"))
    in_memory = ("__array_interface__", "__dlpack__", "iloc", "coords")
    return is_array and not (sparse.issparse(values) or any(hasattr(values, a) for a in in_memory))


@dataclass(frozen=True, eq=False)
class Stored:
    """An array on disk, such as Zarr's or HDF5's. It is only sliced, and the last slice is kept."""

    array: Any
    to_logs: ToLogs
    _last: dict[int, Array] = field(default_factory=dict, init=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def _width(self) -> int:
        chunk = np.max((getattr(self.array, "chunks", None) or (1, 1))[1])
        wanted = max(WINDOW_ENTRIES // self.shape[0], 1)
        # A chunk that runs along a whole row would bring in the whole matrix.
        return int(min(max(wanted // chunk, 1) * chunk, 8 * wanted))

    def _window(self, k: int, width: int) -> Array:
        if (window := self._last.get(k)) is None:
            self._last.clear()
            window = numeric(self.array[:, k * width : (k + 1) * width], "The matrix")
            self._last[k] = window
        return window

    def __call__(self, columns: slice | Array) -> Array:
        draws = (
            np.arange(*columns.indices(self.shape[1])) if isinstance(columns, slice) else columns
        )
        block, width = np.empty((self.shape[0], len(draws))), self._width
        for k in np.unique(draws // width).tolist():
            inside = np.flatnonzero(draws // width == k)
            block[:, inside] = self._window(k, width)[:, draws[inside] - k * width]
        return block if self.to_logs is None else self.to_logs(block)


@dataclass(frozen=True, eq=False)
class Distributed(Stored):
    """A Dask array, whose chunks have whole columns. Its passes run where the chunks lie."""

    def __call__(self, columns: slice | Array) -> Array:
        if isinstance(columns, slice):
            return super().__call__(columns)
        distinct, places = np.unique(columns, return_inverse=True)
        return read_array(self.array[:, distinct].compute(), self.to_logs, places)

    def reordered(self, index: Array) -> "Distributed":
        return Distributed(self.array[:, index].rechunk({0: -1}), self.to_logs)

    def on_chunks(self, function: Callable[[Reader, slice], Any]) -> list[Any]:
        """Return what a function makes of each chunk, given its reader and its columns."""
        run = partial(_on_chunk, function, self.to_logs, np.cumsum([0, *self.array.chunks[1]]))
        nothing = np.empty((0, 0), object)
        answers = self.array.map_blocks(run, chunks=(1, 1), meta=nothing, name=uuid.uuid4().hex)
        return [answer for answer in answers.compute()[0] if answer is not None]


def _on_chunk(
    function: Callable[[Reader, slice], Any],
    to_logs: ToLogs,
    edges: Array,
    chunk: Array,
    block_id: Any = None,
) -> Array:
    start, stop = edges[block_id[1] : block_id[1] + 2].tolist()

    def read(columns: Any) -> Array:
        return read_array(chunk, to_logs, slice(columns.start - start, columns.stop - start))

    answer = np.empty((1, 1), object)
    with np.errstate(under="ignore"):
        answer[0, 0] = function(read, slice(start, stop)) if stop > start else None
    return answer


Source = Sparse | Computed | Stored


def source_in(values: Any, form: str, to_logs: ToLogs) -> Source | None:
    """Return the reader of a matrix that is not an array in memory, or None if it is one."""
    if isinstance(values, Computed):
        return values
    if sparse.issparse(values):
        if form != "weight" or values.ndim != 2:
            raise InputError(
                "An absent entry of a sparse matrix could be a weight of 0 or of 1. Give the "
                "weights themselves, with a row for each density, to Model.from_weights."
            )
        return Sparse.of(values)
    values = values.data if hasattr(values, "coords") and values.chunks else values
    if not is_stored(values):
        return None
    if hasattr(values, "map_blocks") and values.ndim == 2:
        is_whole = len(values.chunks[0]) == 1
        return Distributed(values if is_whole else values.rechunk({0: -1, 1: "auto"}), to_logs)
    return Stored(values, to_logs)
