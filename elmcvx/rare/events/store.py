"""Finished calls to a score, kept in an SQLite file so that a run can resume.

Format 1 has the application id below, ``user_version`` 1, and two tables. ``about`` holds one JSON
text that describes the inputs. ``calls`` holds each point as little-endian float64s, its score
(NULL if the call failed) and a CRC-32 of both.
"""

import json
import os
import sqlite3
import struct
import zlib
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from elmcvx.arrays import Array
from elmcvx.display.plain import plain
from elmcvx.errors import InputError
from elmcvx.rare.events.event import Exceeds

FORMAT, APPLICATION = 1, b"ELMC"
HAZARDS = np.array([0.01, 0.3, 0.7, 2.0, 5.0, 12.0])
"""A marginal is described by its quantiles at these, which no change of spelling alters."""


def _about(event: Exceeds) -> dict[str, Any]:
    inputs = event.inputs
    quantiles = inputs.quantile(np.tile(HAZARDS[:, None], inputs.d))
    found = {"quantiles": event.columns.complete(quantiles), "correlation": inputs.correlation}
    return plain(found | {"names": event.columns.names, "dof": inputs.dof})


def _differs(old: Any, new: Any) -> bool:
    if (
        old is None
        or new is None
        or np.shape(old) != np.shape(new)
        or isinstance(np.ravel(old)[0], str)
    ):
        return old != new
    return not np.allclose(np.array(old, float), np.array(new, float), 1e-7, 0.0, equal_nan=True)


def _checksum(point: bytes, score: float | None) -> int:
    return zlib.crc32(point + (b"" if score is None else struct.pack("<d", score + 0.0)))


class Store:
    """``known`` maps the bytes of each stored point to its score, which is NaN for a failure."""

    def __init__(self, path: Any, event: Exceeds) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"store must be the path of a file, not {path!r}.")
        self.path, self._event = Path(path).expanduser(), event
        try:
            self._require_ours()
            self._file = sqlite3.connect(self.path, timeout=60)
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"The store {self.path} cannot be opened ({error}). Check the path."
            ) from error
        try:
            self.known = self._read()
        except (sqlite3.Error, TypeError, json.JSONDecodeError) as error:
            self._refuse(f"is damaged ({error})")

    def _refuse(self, fault: str) -> NoReturn:
        if hasattr(self, "_file"):
            self.close()
        raise InputError(f"The store {self.path} {fault}. It was left as it is; give another path.")

    def _require_ours(self) -> None:
        """Look at the header first, since even opening a foreign database may write to it."""
        if self.path.exists():
            with self.path.open("rb") as file:
                header = file.read(100)
            if header and (header[:16] != b"SQLite format 3\0" or header[68:72] != APPLICATION):
                self._refuse("is not a store of elmcvx")

    def _read(self) -> dict[bytes, float]:
        execute = self._file.execute
        if not execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            execute("BEGIN")
            execute(f"PRAGMA application_id = {int.from_bytes(APPLICATION, 'big')}")
            execute(f"PRAGMA user_version = {FORMAT}")
            execute("CREATE TABLE about (inputs TEXT NOT NULL)")
            execute(
                "CREATE TABLE calls (point BLOB NOT NULL, score REAL, checksum INTEGER NOT NULL)"
            )
            execute("INSERT INTO about VALUES (?)", [json.dumps(_about(self._event))])
            self._file.commit()
        if (version := execute("PRAGMA user_version").fetchone()[0]) != FORMAT:
            self._refuse(f"has format {version}, which needs a later elmcvx than this one")
        rows = execute("SELECT point, score, checksum FROM calls ORDER BY rowid").fetchall()
        is_whole = execute("PRAGMA quick_check").fetchone()[0] == "ok"
        if not is_whole or any(_checksum(point, score) != check for point, score, check in rows):
            self._refuse("is damaged")
        stored = json.loads(execute("SELECT inputs FROM about").fetchone()[0])
        for key, value in _about(self._event).items():
            if _differs(stored.get(key), value):
                self._refuse(f"was made for other inputs: their {key} differ")
        may_fail = self._event.caller.may_fail
        return {p: np.nan if s is None else s for p, s, _ in rows if s is not None or may_fail}

    def samples(self) -> tuple[Array, Array]:
        """Return two stored points to score again, the highest and the lowest, and their scores."""
        finite = sorted((score, point) for point, score in self.known.items() if np.isfinite(score))
        ends = finite[:1] + finite[1:][-1:]
        points = np.frombuffer(b"".join(point for _, point in ends), "<f8")
        return points.reshape(len(ends), len(self._event.marginals)), np.array([s for s, _ in ends])

    def require_same(self, then: Array, now: Array) -> None:
        for k in np.flatnonzero(
            ~np.isclose(now, then, 1e-9, 1e-12 * np.abs(then).max(initial=0.0))
        )[:1]:
            self._refuse(
                f"was made with another score: one point gave {then[k]:.10g}, and now {now[k]:.10g}"
            )

    def add(self, points: Array, scores: Array) -> None:
        rows = [
            (key(point), None if np.isnan(s) else s) for point, s in zip(points, scores.tolist())
        ]
        with self._file:
            self._file.executemany(
                "INSERT INTO calls VALUES (?, ?, ?)", [(*row, _checksum(*row)) for row in rows]
            )
        self.known.update((row[0], score) for row, score in zip(rows, scores.tolist()))

    def close(self) -> None:
        self._file.close()


def key(point: Array) -> bytes:
    return point.astype("<f8").tobytes()
