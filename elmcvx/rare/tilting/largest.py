"""An independent sum with its largest term integrated out, as Asmussen and Kroese do.

If term J is the largest and the others have sum S and maximum M, the event is X_J ≥ max(M, γ − S),
whose probability is known. So a point here is the hazards of the other terms, shape (n, d), with
NaN in place J. Terms are compared after subtracting their medians, and within a group of identical
terms J is always the last. The others may come sorted, so every weight must be symmetric in them.
Terms with atoms can tie. Within a group their hazards decide, and between groups a small offset.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.events.sums import SumExceeds
from elmcvx.samplers.inverse import hazards_between
from elmcvx.samplers.laws.beyond import mean_beyond
from elmcvx.samplers.proposals.sums import lifted, shuffled

EVERY = slice(None)
OFFSET = 0.01


@dataclass(frozen=True, eq=False)
class Largest:
    """Group by group: ``sizes``, ``medians``, and the place of the last member, ``lasts``."""

    event: SumExceeds
    sizes: Array
    medians: Array
    lasts: Array

    @classmethod
    def of(cls, event: SumExceeds) -> "Largest":
        rows = [
            (len(at), law.quantile(np.log(2)) + law.grain * OFFSET * (g * math.pi % 1), at[-1])
            for g, (law, at) in enumerate(event.inputs.groups)
        ]
        return cls(event, *map(np.array, zip(*rows)))

    @property
    def excess(self) -> float:
        """γ less the sum of the medians."""
        return float(self.event.level - self.sizes @ self.medians)

    def blocks(self, points: Array) -> Iterator[tuple[int, slice | Array, Array]]:
        """Yield (group, which points, their hazards with a row per term), leaving out the NaN."""
        for g, (_, where) in enumerate(self.event.inputs.groups):
            if len(self.sizes) == 1:
                yield g, EVERY, points.T[:-1]
                return
            if len(where) > 1:
                yield g, EVERY, points.T[where[:-1]]
            present = np.flatnonzero(points[:, where[-1]] >= 0)
            yield g, present, points[present, where[-1]][None]

    def absent(self, points: Array) -> Array:
        """Return the group of each point's term J."""
        if len(self.sizes) == 1:
            return np.zeros(len(points), np.intp)
        return np.isnan(points[:, self.lasts]).argmax(axis=1)

    @np.errstate(over="ignore")
    def observe(self, points: Array) -> Array:
        """Return the rows S, M (centred), J's group, and its largest hazard if it has atoms."""
        absent, own = self.absent(points), np.zeros(len(points))
        total, most = np.zeros(len(points)), np.full(len(points), -np.inf)
        for g, which, y in self.blocks(points):
            x = self.event.inputs.groups[g][0].quantile(y)
            total[which] += x.sum(axis=0)
            most[which] = np.maximum(most[which], x.max(axis=0) - self.medians[g])
            if self.event.inputs.groups[g][0].grain:
                own[which] = np.maximum(own[which], y.max(axis=0) * (absent[which] == g))
        return np.array([total, most, absent, own])

    def least_hazards(self, observed: Array, gammas: Array | float) -> Array:
        """Return the hazard that term J must exceed, shape (len(gammas), n) or (n,)."""
        total, most, group, own = observed
        needed = np.subtract.outer(gammas, total)
        for g, (marginal, _) in enumerate(self.event.inputs.groups):
            which = EVERY if len(self.sizes) == 1 else np.flatnonzero(group == g)
            least = np.maximum(needed[..., which], most[which] + self.medians[g])
            needed[..., which] = marginal.hazard(least)
        return np.maximum(needed, own, out=needed)

    def excess_over(self, observed: Array, level: float) -> Array:
        """Return the sum's mean excess over a level, given the others and that it is reached."""
        least = self.least_hazards(observed, level)
        means = observed[0] - level
        for g, (marginal, _) in enumerate(self.event.inputs.groups):
            means[observed[2] == g] += mean_beyond(marginal, least[observed[2] == g])
        return means

    def log_weights(self, observed: Array, gammas: Array | float) -> Array:
        """Return the log of the probability left for term J, times the size of its group."""
        log_sizes = np.log(self.sizes)[observed[2].astype(np.intp)]
        return log_sizes - self.least_hazards(observed, gammas)

    def log_weight(self, points: Array) -> Array:
        return self.log_weights(self.observe(points), self.event.level)

    def restored(self, points: Array, rng: np.random.Generator) -> Array:
        """Return whole inputs: term J is drawn given the others, and like terms are shuffled."""
        event, y = self.event, points.copy()
        least = self.least_hazards(self.observe(points), event.level)
        y[np.arange(len(y)), self.lasts[self.absent(points)]] = hazards_between(least, np.inf, rng)
        return lifted(shuffled(event.inputs.quantile(y), event.inputs.groups, rng), event.level)

    def log_tails(self) -> Array:
        """Return, by group, the log chance that one member makes up the excess alone."""
        laws = (marginal for marginal, _ in self.event.inputs.groups)
        hazards = [law.hazard(self.excess + median) for law, median in zip(laws, self.medians)]
        return np.log(self.sizes) - hazards

    def log_choices(self) -> Array:
        """Return a safe log probability of each group for J: mostly by its tail, partly by size."""
        tails, even = self.log_tails(), np.log(self.sizes / self.event.d)
        if tails.max() == -np.inf:
            return even
        with np.errstate(under="ignore"):
            return np.logaddexp(
                np.log(0.97) + tails - np.logaddexp.reduce(tails), np.log(0.03) + even
            )
