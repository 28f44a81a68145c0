"""What a run remembers of its calls in standard normal space, in bounded memory."""

import numpy as np

from elmcvx.arrays import MOST_KEPT, Array

LATEST = 2_000
"""The number of the latest calls that are searched for a neighbour."""

MOST_NOTES = 1 << 19
"""Calls whose notes are kept: twice the largest batch, since a batch's are read at once."""

BITS = 48
"""Parts whose flags share one float."""


class Ledger:
    """The points and their parts' signed scores, so that no pilot pays for what another knows.

    ``earlier`` counts those at the front that were paid for in another run. Skipped calls are left
    out, and so is whatever comes after the first 64 MB.
    """

    def __init__(self, size: int) -> None:
        self.earlier, self._size, self._entries = 0, size, 0
        self._batches: list[tuple[Array, Array]] = []
        self._last: list[tuple[Array, Array]] = []
        self._notes: dict[int, Array] = {}

    def add(self, points: Array, signed: Array, is_earlier: bool = False) -> None:
        is_sound = ~np.isnan(signed).any(axis=1)
        batch = points[is_sound], signed[is_sound]
        self._entries += batch[0].size + batch[1].size
        if self._entries <= MOST_KEPT or is_earlier:
            self._batches.append(batch)
        self.earlier += len(batch[0]) * is_earlier
        self._last.append((batch[0][-LATEST:], batch[1][-LATEST:]))
        while sum(len(points) for points, _ in self._last[1:]) >= LATEST:
            del self._last[0]

    def _joined(self, batches: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        points, signed = zip(*(batches or [(np.zeros((0, self._size)), np.zeros((0, 1)))]))
        return np.concatenate(points), np.concatenate(signed)

    def calls(self) -> tuple[Array, Array]:
        return self._joined(self._batches)

    def latest(self) -> tuple[Array, Array]:
        return self._joined(self._last)

    def note(self, points: Array, scores: Array, fails: Array) -> None:
        """Keep each call's folded score, and which parts fail there, for ``notes`` to find."""
        padded = np.pad(fails, ((0, 0), (0, -fails.shape[1] % BITS)))
        flags = padded.reshape(len(points), -1, BITS) @ 2.0 ** np.arange(BITS)
        if len(self._notes) > MOST_NOTES:
            self._notes = dict([*self._notes.items()][-MOST_NOTES // 2 :])
        self._notes.update(zip(map(_key, points), np.column_stack([scores, flags])))

    def notes(self, points: Array) -> Array:
        """Return a column for each point: its score, and then its packed flags."""
        found = [self._notes[_key(point)] for point in points]
        width = max(map(len, found))  # Calls that failed before the parts were known have fewer.
        return np.transpose(
            [np.pad(own, (0, width - len(own))) if len(own) < width else own for own in found]
        )


def _key(point: Array) -> int:
    return hash(point.tobytes())


def unpacked(flags: Array, count: int) -> Array:
    """Return which of ``count`` parts fail, with a row for each column of packed ``flags``."""
    whole = flags.T.astype(np.int64)
    bits = np.stack([(whole >> bit & 1).astype(bool) for bit in range(BITS)], axis=-1)
    return bits.reshape(len(whole), -1)[:, :count]
