"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from tqdm import tqdm

from elmcvx.errors import CallsStopped, InputError, Interrupted
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.running.run import Tick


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


@contextmanager
def counting(scorer: Scorer, by_call: bool, progress: bool | None) -> Iterator[tuple[Tick, Tick]]:
    """Show one job's bar, and yield what ``drive`` takes: a counter of draws, and of their total.

    With ``by_call`` the score moves the bar itself, and an interrupt carries the scored points.
    """
    with progress_bar(progress, " draws") as bar:
        scorer.tick, tick = (bar.update, int) if by_call else (int, bar.update)
        try:
            yield tick, partial(setattr, bar, "total")
        except KeyboardInterrupt:
            if by_call and scorer.calls:
                raise Interrupted(*scorer.scored) from None
            raise
        except CallsStopped as error:
            error.points, error.scores = scorer.scored
            raise
