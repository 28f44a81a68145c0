"""Many discrete distributions on the same bins, inverted in constant time by a guide table."""

import numpy as np

from elmcvx.arrays import Array


class Tables:
    """One distribution for each row of ``log_masses``, which need not be normalised."""

    @np.errstate(under="ignore")
    def __init__(self, log_masses: Array) -> None:
        count, self._bins = log_masses.shape
        top = np.maximum(log_masses.max(axis=1, keepdims=True), -1e300)
        totals = np.cumsum(np.exp(log_masses - top), axis=1)
        totals[totals[:, -1] == 0] = 1.0  # A row with no mass is never asked for.
        # Row t covers [t, t + 1), so that one sorted array serves every row.
        self._ends = (totals / totals[:, -1:] + np.arange(count)[:, None]).ravel()
        self._starts = np.append(0.0, self._ends[:-1])
        self._slots = 1 << min(
            max(((1 << 22) // count).bit_length() - 1, 4), 1 + self._bins.bit_length()
        )
        firsts = np.ceil(self._ends * self._slots).astype(np.intp)
        self._guide = np.repeat(np.arange(len(firsts), dtype=np.int32), np.diff(firsts, prepend=0))

    def invert(self, rows: Array | int, u: Array) -> tuple[Array, Array]:
        """Return the bin of each uniform ``u`` in its row, and how far through that bin it lies."""
        keys = u * (1 - 2.0**-36) + rows
        found = self._guide.take((keys * self._slots).astype(np.intp)).astype(np.intp)
        ends = self._ends.take(found)
        past = np.flatnonzero(keys >= ends)
        found.flat[past] = right = np.searchsorted(self._ends, keys.flat[past], side="right")
        ends.flat[past] = self._ends[right]
        starts = self._starts.take(found)
        keys -= starts
        ends -= starts
        keys /= ends
        found -= rows * self._bins
        return found, keys
