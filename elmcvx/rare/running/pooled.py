"""A growing ELM sample, in bounded memory."""

from concurrent.futures import Executor
from itertools import islice

import numpy as np

from elmcvx.arguments import streams
from elmcvx.arrays import MOST_KEPT, Array
from elmcvx.errors import InputError, SamplingError
from elmcvx.inference.premises import Weighing
from elmcvx.model import Model, sample_of, solve_quietly
from elmcvx.rare.running.batches import Batch, draw_batch
from elmcvx.rare.running.run import Reading, Tick, batch_sizes
from elmcvx.rare.schemes.family import not_moot
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.samplers.draws import join_labels
from elmcvx.tasks import in_order

FOLD_BEYOND = 1 << 20
"""Columns held when every sampled constant is known. Further draws are averaged into them."""
MOST_MATRIX_ENTRIES = 1 << 25
"""The largest weight matrix of any other scheme."""
IN_FLIGHT = 32


class Pooled:
    """The ``Run`` of a scheme."""

    def __init__(self, scheme: Scheme, d: int, pilot: int, executor: Executor | None) -> None:
        self.size, self.pilot, self.default = 0, pilot, scheme.n
        self._scheme, self._d, self._executor = scheme, d, executor
        self._batches: list[Batch] = []
        self._folds = all(x.log_constant is not None for x in scheme.densities if x.sample)
        self._folds &= not scheme.means
        self._folds &= getattr(scheme.family.event, "on_failure", None) != "skip"
        self._most = FOLD_BEYOND if self._folds else MOST_MATRIX_ENTRIES // len(scheme.densities)

    def extend(self, n: int, room: int, rng: np.random.Generator, tick: Tick) -> None:
        scheme = self._scheme
        least = max(scheme.family.least, int(scheme.counts(1).sum()))
        n = min(max(n, least), room)
        if not self.size and n < least:
            raise InputError(
                f"This scheme needs at least {least} draws; raise n or max_evaluations."
            )
        new = min(n, max(self._most - self.size, 0))
        sizes = batch_sizes(new, scheme.family.batch) if new >= least else []
        slots: list[tuple[int | None, int]] = [(None, size) for size in sizes]
        if self._folds and new < n:
            slots += self._refills(sizes, n - sum(sizes), room - sum(sizes))
        keep = (self.size + n) * self._d <= MOST_KEPT and new == n
        queue = zip(slots, streams(rng, len(slots)))
        while some := list(islice(queue, IN_FLIGHT)):
            tasks = [(scheme, size, seed, keep) for (_, size), seed in some]
            for ((slot, size), _), batch in zip(some, in_order(self._executor, draw_batch, tasks)):
                if slot is None:
                    self._batches.append(batch)
                else:
                    self._batches[slot] = self._batches[slot].folded(batch, self._known_z())
                self.size += size
                tick(size)

    def _refills(self, pending: list[int], n: int, room: int) -> list[tuple[int, int]]:
        """Return the batches to draw again, those averaged fewest times first."""
        sizes = [int(batch.counts.sum()) for batch in self._batches] + pending
        times = np.array([batch.times for batch in self._batches] + [1] * len(pending))
        chosen = []
        while n > 0 and sizes[slot := int(times.argmin())] <= room:
            chosen.append((slot, sizes[slot]))
            times[slot] += 1
            n, room = n - sizes[slot], room - sizes[slot]
        return chosen

    def _known_z(self) -> Array:
        counts = sum(batch.counts for batch in self._batches)
        constants = [density.log_constant or 0.0 for density in self._scheme.densities]
        return np.log(np.maximum(counts, 1) / np.sum(counts)) - constants

    def read(self) -> Reading:
        scheme = self._scheme
        batches = self._batches
        family = self._scheme.family
        counts = np.array([batch.counts for batch in batches])
        ends = np.cumsum(counts, axis=1)
        if not counts.any():
            raise SamplingError("Every draw's call failed. Pass on_failure='raise' to see why.")

        def by_density(parts: list[Array], axis: int = -1) -> Array:
            if len(parts) == 1:
                return parts[0]
            cut = [np.split(part, end[:-1], axis) for part, end in zip(parts, ends)]
            return np.concatenate([piece for pieces in zip(*cut) for piece in pieces], axis)

        def if_kept(parts: list[Array | None], axis: int) -> Array | None:
            kept = [part for part in parts if part is not None]
            return by_density(kept, axis) if len(kept) == len(parts) else None

        labels = join_labels([batch.labels for batch in batches], ends[:, -1].tolist())
        if labels is not None:
            labels = by_density(np.split(labels, np.cumsum(ends[:-1, -1])))
        matrix = by_density([batch.log_weights for batch in batches])
        model = Model(
            matrix, counts.sum(axis=0), scheme.names, **family.labels(labels, len(batches))
        )
        sample_of(model).evaluated.update(
            zip(scheme.means, by_density([batch.means for batch in batches]))
        )
        weighing = Weighing.REGRESSION if scheme.control_variates else Weighing.LIKELIHOOD
        fit = solve_quietly(model, scheme.knowledge, weighing=weighing)
        points = if_kept([batch.points for batch in batches], 0)
        observed = if_kept([batch.observed for batch in batches], -1)
        plain = fit.log_estimate(scheme.target)
        estimate, found = family.judged(plain, min(self.size, matrix.shape[1]), points, observed)
        found += not_moot(family, fit.warnings)
        reading = Reading(estimate, found, fit, model, scheme, points, observed)
        if not self._folds and self.size >= self._most:
            reading = reading.warned(
                f"This scheme's sample stops at {self.size:,} draws, to bound memory. Average runs "
                "with replicate(), or use method='auto', which has no such limit."
            )
        return reading
