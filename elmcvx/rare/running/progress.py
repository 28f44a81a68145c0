"""Showing a run's progress, and keeping its calls if it is stopped."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from elmcvx.calls.evaluator import carrying
from elmcvx.progress import progress_bar
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.running.run import Tick


@contextmanager
def counting(scorer: Scorer, by_call: bool, progress: bool | None) -> Iterator[tuple[Tick, Tick]]:
    """Show one job's bar, and yield what ``drive`` takes: a counter of draws, and of their total.

    With ``by_call`` the score moves the bar itself, and whatever stops the run carries its calls.
    """
    keeping = carrying(lambda: scorer.scored) if by_call else nullcontext()
    with progress_bar(progress, " draws") as bar, keeping:
        scorer.evaluator.tick = bar.update if by_call else None
        yield (lambda _: None) if by_call else bar.update, partial(setattr, bar, "total")
