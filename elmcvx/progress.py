"""The progress bar."""

import sys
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
