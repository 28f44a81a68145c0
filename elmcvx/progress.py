"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from elmcvx.errors import InputError


def progress_bar(progress: bool | None, unit: str, total: int | None = None) -> Any:
    """Return a bar. By default it shows only in a terminal or a notebook, after a second."""
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    shown = watched if progress is None else progress
    delay = 1.0 if progress is None else 0.0
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=total is None,
        disable=not shown,
        delay=delay,
        leave=False,
    )


_PASSES: ContextVar[Any] = ContextVar("passes", default=None)


@contextmanager
def showing_passes() -> Iterator[None]:
    """Count on a bar the draws that are read within. The number of passes is not known ahead."""
    with progress_bar(None, " draws read") as bar:
        token = _PASSES.set(bar)
        try:
            yield
        finally:
            _PASSES.reset(token)


def advance(draws: int) -> None:
    if (bar := _PASSES.get()) is not None:
        bar.update(draws)
