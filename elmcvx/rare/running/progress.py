"""Showing a run's progress, and keeping its calls if it is stopped."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from elmcvx.errors import CallsStopped, Interrupted
from elmcvx.progress import progress_bar
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.running.run import Tick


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
