"""Finished calls to a score or a log-likelihood, kept in an SQLite file so that a run can resume.

Format 1 has the application id below, ``user_version`` 1, and two tables. ``about`` holds one JSON
text that describes the inputs. ``calls`` holds each point as little-endian float64s, its score
(NULL if the call failed) and a CRC-32 of both.

Format 2 is for a system. A score is then the parts' values as little-endian float64s, and ``about``
has a second row, once a call has worked: a JSON list of the parts' names.
"""

import json
import os
import sqlite3
import struct
import zlib
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.calls.caller import Answer, Caller
from elmcvx.errors import CallsStopped, InputError

SINGLE, WITH_PARTS, APPLICATION = 1, 2, b"ELMC"
BLOCKED = ("SQLITE_READONLY", "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN")
"""SQLite's errors that blame the disk or the permissions, and not the file."""
FIRST_WAIT, LATER_WAIT = 5, 60
"""The seconds to wait for another program's lock: before any call is paid for, and after."""


def _differs(old: Any, new: Any) -> bool:
    if (
        old is None
        or new is None
        or np.shape(old) != np.shape(new)
        or isinstance(np.ravel(old)[0], str)
    ):
        return old != new
    return not np.allclose(np.array(old, float), np.array(new, float), 1e-7, 0.0, equal_nan=True)


def _checksum(point: bytes, score: float | bytes | None) -> int:
    own = struct.pack("<d", score + 0.0) if isinstance(score, float) else score
    return zlib.crc32(point + (own or b""))


def _fault(error: Exception) -> str:
    """Say what an error in using a store means."""
    name = getattr(error, "sqlite_errorname", "")
    if name.startswith("SQLITE_BUSY"):
        return "is locked by another program that is reading or writing it, which must let go"
    return f"{'cannot be written' if name.startswith(BLOCKED) else 'is damaged'} ({error})"


class Store:
    """``known`` maps the bytes of each stored point to its score, which is None for a failure.

    ``about`` describes the inputs, with rows of points under "quantiles" and their "names". A store
    that is ``only_read`` must exist already, and may have been made for others.
    """

    def __init__(
        self, path: Any, caller: Caller, about: dict[str, Any], only_read: bool = False
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"store must be the path of a file, not {path!r}.")
        self.path, self._caller, self._about = Path(path), caller, about
        self._format, self._is_writable = WITH_PARTS if caller.has_parts else SINGLE, False
        self.parts: tuple[Name, ...] | None = None
        try:
            # An absolute path, or SQLite would give ":memory:" and "file:…" meanings of its own.
            self.path = self.path.expanduser().absolute()
            if only_read and not (self.path.is_file() and self.path.stat().st_size):
                raise InputError(f"There is no store at {self.path}. Check the path.")
            self._require_ours()
            self._file = sqlite3.connect(self.path, timeout=FIRST_WAIT)
        except (OSError, RuntimeError, ValueError, sqlite3.Error) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"The store {self.path} cannot be opened ({error}). Check the path."
            ) from error
        try:
            self._create()
            self.known = self._read(only_read)
        except (
            sqlite3.Error,
            AttributeError,
            LookupError,
            TypeError,
            ValueError,
            struct.error,
        ) as error:
            if isinstance(error, InputError):
                raise
            self.refuse(_fault(error))

    def refuse(self, fault: str) -> NoReturn:
        if hasattr(self, "_file"):
            self.close()
        raise InputError(f"The store {self.path} {fault}. It was left as it is; give another path.")

    def _require_ours(self) -> None:
        """Look at the header first, since even opening a foreign database may write to it."""
        if self.path.exists():
            with self.path.open("rb") as file:
                header = file.read(100)
            if header and (header[:16] != b"SQLite format 3\0" or header[68:72] != APPLICATION):
                self.refuse("is not a store of elmcvx")

    def _is_empty(self) -> bool:
        return not self._file.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]

    def _create(self) -> None:
        if not self._is_empty():
            return
        execute = self._file.execute
        with self._file:
            execute("BEGIN IMMEDIATE")
            if self._is_empty():  # Another process may have won the lock, and made it meanwhile.
                execute(f"PRAGMA application_id = {int.from_bytes(APPLICATION, 'big')}")
                execute(f"PRAGMA user_version = {self._format}")
                execute("CREATE TABLE about (inputs TEXT NOT NULL)")
                execute(
                    "CREATE TABLE calls "
                    "(point BLOB NOT NULL, score REAL, checksum INTEGER NOT NULL)"
                )
                execute("INSERT INTO about VALUES (?)", [json.dumps(self._about)])

    def _read(self, only_read: bool) -> dict[bytes, Any]:
        execute = self._file.execute
        if (version := execute("PRAGMA user_version").fetchone()[0]) not in (SINGLE, WITH_PARTS):
            self.refuse(f"has format {version}, which needs a later elmcvx than this one")
        if version != self._format:
            kinds = "a single score", "a system's parts"
            self.refuse(f"holds {kinds[version - 1]}, and this run has {kinds[2 - version]}")
        rows = execute("SELECT point, score, checksum FROM calls ORDER BY rowid").fetchall()
        is_whole = execute("PRAGMA quick_check").fetchone()[0] == "ok"
        if not is_whole or any(_checksum(point, score) != check for point, score, check in rows):
            self.refuse("is damaged")
        stored = json.loads(execute("SELECT inputs FROM about ORDER BY rowid").fetchone()[0])
        self.names = stored["names"] and tuple(stored["names"])
        self.parts = self._stored_parts()
        for key, value in () if only_read else self._about.items():
            if _differs(stored.get(key), value):
                self.refuse(f"was made for other inputs: their {key} differ")
        self._width = len(stored["quantiles"][0])
        if any(len(point) != 8 * self._width for point, _, _ in rows):
            self.refuse("is damaged")
        may_fail = self._caller.may_fail
        return {p: s for p, s, _ in rows if may_fail or not np.isnan(self._values(s)).any()}

    def _stored_parts(self) -> tuple[Name, ...] | None:
        if self._format == SINGLE:
            return (0,)
        rows = self._file.execute("SELECT inputs FROM about ORDER BY rowid").fetchall()
        names = json.loads(rows[1][0]) if rows[1:] else []
        return _with_tuples(names) or None

    def _values(self, score: float | bytes | None) -> Array:
        if isinstance(score, bytes):
            return np.frombuffer(score, "<f8")
        return np.full(len(self.parts or [0]), np.nan if score is None else score)

    def answer(self, points: Array) -> Answer:
        values = [self._values(self.known[key(point)]) for point in points]
        return Answer(np.reshape(values, (len(points), len(self.parts or [0]))), self.parts)

    @property
    def calls(self) -> tuple[Array, Answer]:
        """The stored points, and their scores."""
        points = np.frombuffer(b"".join(self.known), "<f8").reshape(-1, self._width)
        return points, self.answer(points)

    def require_writable(self) -> None:
        """Try a write and undo it, so that no call is paid for that could not be kept."""
        if not self._is_writable:
            try:
                self._file.execute("BEGIN EXCLUSIVE")  # A commit must wait for readers too.
                self._file.execute("INSERT INTO calls VALUES (x'', NULL, 0)")
                self._file.rollback()
            except sqlite3.Error as error:
                self.refuse(_fault(error))
            self._file.execute(f"PRAGMA busy_timeout = {1_000 * LATER_WAIT}")
            self._is_writable = True

    def add(self, points: Array, answer: Answer) -> None:
        try:
            with self._file:
                if answer.parts and not self.parts:
                    names = json.dumps(answer.parts, default=str)
                    self._file.execute("INSERT INTO about VALUES (?)", [names])
                    # If processes race, the first one's order stands.
                    own = {as_stored(name): name for name in answer.parts}
                    self.parts = tuple(own.get(name, name) for name in self._stored_parts() or ())
                rows = [*zip(map(key, points), map(self._stored, answer.ordered(self.parts)))]
                self._file.executemany(
                    "INSERT INTO calls VALUES (?, ?, ?)", [(*row, _checksum(*row)) for row in rows]
                )
        except sqlite3.Error as error:
            raise CallsStopped(
                f"The store {self.path} {_fault(error)}. It keeps the earlier calls: mend that, "
                "and the same command resumes."
            ) from error
        self.known.update(rows)

    def _stored(self, values: Array) -> float | bytes | None:
        if np.isnan(values).all():
            return None
        return float(values[0]) if self._format == SINGLE else key(values)

    def close(self) -> None:
        self._file.close()


def as_stored(name: Name) -> Name:
    """Return a part's name as it comes back from a store."""
    return _with_tuples(json.loads(json.dumps(name, default=str)))


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def key(point: Array) -> bytes:
    return point.astype("<f8").tobytes()
