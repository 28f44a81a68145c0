"""A growing average of independent weights, of which only a few moments are kept."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from elmcvx.arguments import fraction, streams
from elmcvx.arrays import Array
from elmcvx.diagnostics.dominance import few_carriers, heavy_tail, tail_size
from elmcvx.errors import InputError, SamplingError
from elmcvx.inference.estimates import Estimate
from elmcvx.rare.baselines.averaged import Averaged
from elmcvx.rare.running.run import Reading, Tick, batch_sizes
from elmcvx.samplers.sequences.splitting import CHAIN_LENGTH
from elmcvx.tasks import in_order

LEAST_CARRIERS = 25
MOST_TAIL = 500
"""How many of the largest weights are kept, to judge their tail."""


@dataclass(frozen=True, repr=False)
class Binomial(Estimate):
    """The log of a share of hits, with Clopper and Pearson's exact interval."""

    hits: int = 0
    trials: int = 0

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        tail = (1 - fraction(level, "level")) / 2
        misses = self.trials - self.hits
        low = math.log(betaincinv(self.hits, misses + 1, tail)) if self.hits else -math.inf
        return low, math.log(betaincinv(self.hits + 1, misses, 1 - tail)) if misses else 0.0


@np.errstate(under="ignore")
def _moments(
    estimator: Averaged, n: int, seed: np.random.SeedSequence
) -> tuple[list[float], Array]:
    """Return n, the top log-weight, and in its units the mean, scatter and Σw⁴; and the tail."""
    rng = np.random.default_rng(seed)
    logs = np.concatenate([estimator.log_weights(k, rng) for k in batch_sizes(n, estimator.block)])
    if not (n := len(logs)):  # Skipped calls give no weight.
        raise SamplingError("Every call to the score failed. Pass on_failure='raise' to see why.")
    top = max(logs.max(), -1e300)
    weights = np.exp(logs - top)
    row = [n, top, weights.mean(), n * weights.var(), np.square(np.square(weights)).sum()]
    return row, np.partition(logs, -min(MOST_TAIL, n))[-MOST_TAIL:]


class Tally:
    """The ``Run`` of a baseline. A task covers ``blocks`` of the estimator's blocks."""

    def __init__(self, estimator: Averaged, blocks: int, executor: Executor | None) -> None:
        self.size = 0
        self.pilot = estimator.pilot
        self.default = estimator.n
        self._estimator = estimator
        self._executor = executor
        self._batch = blocks * estimator.block
        self._largest = np.zeros(0)
        self._rows: list[list[float]] = []

    def extend(self, n: int, room: int, rng: np.random.Generator, tick: Tick) -> None:
        cost = self._estimator.cost
        least = CHAIN_LENGTH if cost > 1 else 1
        if not self.size and n < cost * least:
            raise InputError(f"This method needs n of at least {cost * least} here; raise it.")
        sizes = batch_sizes(n // (cost * least) * least, self._batch // least * least)
        tasks = [(self._estimator, *task) for task in zip(sizes, streams(rng, len(sizes)))]
        for size, (row, tail) in zip(sizes, in_order(self._executor, _moments, tasks)):
            self._rows.append(row)
            self._largest = np.sort(np.append(self._largest, tail))[-MOST_TAIL:]
            self.size += size * cost
            tick(size * cost)

    @np.errstate(under="ignore")
    def read(self) -> Reading:
        sizes, tops, means, scatters, fourths = np.array(self._rows).T
        n, units = int(sizes.sum()), np.exp(tops - tops.max())
        mean = float(sizes @ (means * units)) / n
        if mean == 0:
            nothing = Binomial(-math.inf, math.inf, trials=n)
            return Reading(
                nothing if self._estimator.binomial else Estimate(-math.inf, math.inf)
            ).warned(
                f"None of {n:,} draws hit the event, so the estimate of 0 says only that it is "
                "rare or impossible. Use method='auto'.",
                "weights",
            )
        scatter = float(scatters @ units**2 + sizes @ np.square(means * units - mean))
        value = tops.max() + math.log(mean)
        error = math.sqrt(scatter / n / max(n - 1, 1)) / mean
        if self._estimator.binomial:
            return Reading(Binomial(value, max(error, 1 / n), hits=round(mean * n), trials=n))
        squares = scatter + n * mean**2
        carriers = squares**2 / float(fourths @ units**4)
        reading = Reading(Estimate(float(value), error, max(min(2 * carriers, n - 1), 1)))
        if carried := few_carriers(
            n, (n * mean) ** 2 / squares, carriers, LEAST_CARRIERS
        ) or heavy_tail(self._largest[-tail_size(n) :]):
            return reading.warned(
                f"A few dominant weights: {carried}, so its error bar cannot be trusted, and it is "
                "probably too low. Use method='auto'.",
                "weights",
            )
        return reading
