"""Many independent runs, and the thesis's measures of efficiency."""

import math
from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arguments import generator, real, streams, whole
from elmcvx.arrays import Array, Seed
from elmcvx.display.frames import frame
from elmcvx.display.numbers import digits_for, from_log
from elmcvx.display.reports import Reported
from elmcvx.display.tables import Summary, Table
from elmcvx.errors import ElmWarning, emit
from elmcvx.knowledge.tangents import exp
from elmcvx.progress import progress_bar
from elmcvx.rare.baselines.importance import Proposal
from elmcvx.rare.events.event import Exceeds, checked_event
from elmcvx.rare.running.estimate import run_once, scoring
from elmcvx.rare.running.methods import method_name
from elmcvx.rare.running.result import Result
from elmcvx.rare.schemes.plan import Plan
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.tasks import checked_executor, in_order

MOST_STUDY_ENTRIES = 1 << 26
"""Entries of weight matrices that a study keeps in all. Beyond that its results have no model."""


@dataclass(frozen=True, eq=False, repr=False)
class Study(Reported):
    """Independent runs of one method. Every error and time is that of one run, not of the mean."""

    results: tuple[Result, ...]
    warnings: tuple[ElmWarning, ...] = ()

    @property
    def _logs(self) -> Array:
        return np.array([result.log_probability for result in self.results])

    @np.errstate(under="ignore", over="ignore")
    def _errors(self, log_reference: float) -> Array:
        return np.expm1(self._logs - log_reference)

    @property
    def log_probability(self) -> float:
        """The log of the mean of the runs."""
        top = float(self._logs.max())
        return top if math.isinf(top) else top + math.log1p(self._errors(top).mean())

    @property
    def probability(self) -> float:
        return exp(self.log_probability)

    @property
    def rel_variance(self) -> float:
        """The variance of the runs over their squared mean."""
        mean = self.log_probability
        return math.inf if math.isinf(mean) else float(self._errors(mean).var(ddof=1))

    @property
    def rel_error(self) -> float:
        return math.sqrt(self.rel_variance)

    @property
    def reported_rel_error(self) -> float:
        """The root mean square of the errors that the runs gave for themselves."""
        return math.sqrt(np.mean([result.rel_error**2 for result in self.results]))

    @property
    def seconds(self) -> float:
        return float(np.mean([result.seconds for result in self.results]))

    @property
    def rtvp(self) -> float:
        """The relative time variance product: seconds × relative variance. Lower is better."""
        return self.seconds * self.rel_variance

    def rel_mse(self, log_truth: float) -> float:
        """Return the relative mean squared error, which unlike the variance shows a bias."""
        return float(np.square(self._errors(real(log_truth, "log_truth"))).mean())

    def coverage(self, log_truth: float, level: float = 0.95) -> float:
        """Return the share of the runs whose interval holds the truth."""
        ends = [result.log_interval(level) for result in self.results]
        return float(np.mean([low <= log_truth <= high for low, high in ends]))

    _reported = (
        "probability",
        "log_probability",
        "rel_error",
        "rel_variance",
        "reported_rel_error",
        "seconds",
        "rtvp",
    )

    def _details(self, level: float) -> dict[str, Any]:
        return {
            "question": self.results[0].question,
            "method": self.results[0].method,
            "runs": len(self.results),
            "results": [result.to_dict(level) for result in self.results],
        }

    def to_frame(self, level: float = 0.95) -> Any:
        """Return a pandas frame with a row for each run."""
        names = ("probability", "log_probability", "rel_error", "evaluations", "seconds")
        columns = {name: [getattr(result, name) for result in self.results] for name in names}
        low, high = zip(*(result.interval(level) for result in self.results))
        warnings = [len(result.warnings) for result in self.results]
        return frame(
            columns | {"low": low, "high": high, "warnings": warnings}, range(len(low)), "run"
        )

    def summary(self, level: float = 0.95) -> Summary:
        first = self.results[0]
        rows = [
            ["mean of the runs", from_log(self.log_probability, digits_for(self.rel_error))],
            ["relative error of one run", f"{self.rel_error:.2g}"],
            ["as the runs report it", f"{self.reported_rel_error:.2g}"],
            ["seconds for one run", f"{self.seconds:.3g}"],
            ["RTVP", f"{self.rtvp:.2g}"],
        ]
        title = f"{len(self.results)} runs of {first.method} on {first.question}"
        return Summary(title, [Table([], rows)], self.warnings)


def _task(most_entries: int, event: Exceeds, method: Any, *arguments: Any) -> Result:
    with scoring(event, method) as scorer:
        return run_once(scorer, method, *arguments)._lightened(most_entries)


def replicate(
    event: Exceeds,
    method: str | Scheme | Proposal = "auto",
    runs: int = 100,
    rng: Seed = 0,
    executor: Executor | None = None,
    *,
    n: int | None = None,
    rel_error: float | None = None,
    max_evaluations: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Repeat ``estimate``, pilots included, on independent random streams.

    Each run is one task for the executor. An interrupt returns the runs already finished.

    Parameters
    ----------
    runs : int
        The number of repeats.
    event, method, rng, executor, n, rel_error, max_evaluations, progress
        As for ``estimate``. The budgets apply to each run.

    Returns
    -------
    Study
        Has the ``results``, their mean, and their measured and reported errors.
    """
    name = method_name(checked_event(event), method)
    plan = Plan.of(n, rel_error, max_evaluations)
    seeds = streams(generator(rng), whole(runs, "runs", 2))
    tasks = [(MOST_STUDY_ENTRIES // len(seeds), event, method, name, plan, seed) for seed in seeds]
    results: list[Result] = []
    with progress_bar(progress, " runs", len(tasks)) as bar:
        try:
            for result in in_order(checked_executor(executor), _task, tasks):
                results.append(result)
                bar.update()
                if any(warning.kind == "interrupted" for warning in result.warnings):
                    results.pop()
                    raise KeyboardInterrupt
        except KeyboardInterrupt:
            if len(results) < 2:
                raise
    study = Study(tuple(results), _gathered(results, len(tasks)))
    emit(study.warnings)
    return study


def _gathered(results: list[Result], asked: int) -> tuple[ElmWarning, ...]:
    """Return one warning of each kind, with the number of runs that gave it."""
    counts = Counter(kind for r in results for kind in dict.fromkeys(w.kind for w in r.warnings))
    examples = {w.kind: w for result in reversed(results) for w in result.warnings}
    found = [
        ElmWarning(f"In {count} of {len(results)} runs. {examples[kind]}", kind)
        for kind, count in counts.items()
    ]
    if len(results) < asked:
        found.append(
            ElmWarning(f"Interrupted after {len(results)} of {asked} runs.", "interrupted")
        )
    return tuple(found)
