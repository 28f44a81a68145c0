"""The normalised densities that the automatic scheme mixes, on the points of ``Largest``.

There are K + 3 *components*: the K tilts, the nominal density, and two that single out one further
term. If that term multiplies the weight by h, the boosted density draws it in proportion to h − 1
and the damped one to 1 − h, where those are positive. With heavy tails their known constants, used
as control variates, remove the first-order noise.
"""

from functools import lru_cache

import numpy as np

from elmcvx.arrays import Array, block_for
from elmcvx.rare.events.sums import SumExceeds
from elmcvx.rare.tilting.largest import Largest
from elmcvx.rare.tilting.tilts import Grid, chernoff_tilts
from elmcvx.samplers.laws.reading import standard_form
from elmcvx.samplers.proposals.piecewise import Tables
from elmcvx.samplers.proposals.sobol import ranked
from elmcvx.weights import log_sum

NOMINAL, BOOSTED, DAMPED = -3, -2, -1


class Components:
    """``log_choices[k, g]`` is the log chance that component k leaves out a term of group g."""

    @np.errstate(under="ignore", divide="ignore", invalid="ignore")
    def __init__(self, event: SumExceeds) -> None:
        self.largest = largest = Largest.of(event)
        laws = [law for law, _ in event.inputs.groups]
        deepest = min(event.depth, 1e9) + 30
        self._grid = grid = Grid.of(laws, largest.medians, deepest, max(largest.excess, 0.0))
        self.tilts = chernoff_tilts(largest, grid)
        self._group_of = np.empty(event.d, np.intp)
        for g, (_, where) in enumerate(event.inputs.groups):
            self._group_of[where] = g
        bounds, plain = self.tilts.log_bounds, largest.log_choices()
        self.log_choices = np.vstack([bounds - log_sum(bounds.T)[:, None], plain, plain, plain])

        self._log_boosts = self._effects()
        slots = log_sum((self._log_boosts + grid.log_masses).T).T[:, None, self._group_of]
        self._log_slots = np.where(np.arange(event.d) == largest.lasts[:, None], -np.inf, slots)
        constants = np.vstack([self.tilts.log_constants, 0 * plain, log_sum(self._log_slots.T).T])
        self._leads = self.log_choices - constants
        # Hazards are drawn uniformly within a bin, and not with the nominal slope.
        self._widths = np.diff(grid.edges)
        self._log_heights = np.append(grid.log_masses - np.log(self._widths), -np.inf)

    def _effects(self) -> Array:
        """Return the logs of h − 1 and of 1 − h, or next to nothing, by group and bin."""
        largest, values = self.largest, self._grid.unclipped
        g = int(largest.log_tails().argmax())
        marginal = largest.event.inputs.groups[g][0]
        median = largest.medians[g]
        needed = marginal.hazard(median + np.maximum(values, largest.excess - values))
        usual = np.minimum(marginal.hazard(median + max(largest.excess, 0.0)), needed.min() + 1e4)
        log_h = np.nan_to_num(usual - needed, nan=0.0, neginf=-1e3)
        sizes = np.maximum(log_h, 0.0) + np.log(-np.expm1(-np.abs(log_h)))
        return np.where([log_h > 0, log_h < 0], sizes, -200.0)

    def _hazards(self, rows: Array, u: Array) -> Array:
        bins, parts = _tables(self).invert(rows, u)
        np.clip(parts, 1e-9, 1 - 1e-9, out=parts)  # Rounding must not move a draw to the next bin.
        parts *= self._widths.take(bins)
        parts += self._grid.edges.take(bins)
        return parts

    def _ranked(self, u: Array) -> Array:
        """Turn uniforms into exponentials in order, the first uniform deciding their sum."""
        return ranked(standard_form("gamma", (len(u),))[0].quantile(-np.log(u[0])), u[1:])

    def draw(self, members: Array, log_shares: Array, u: Array) -> Array:
        """Turn uniforms of shape (d + 2, n) into points, from a mixture of tilts or one other."""
        groups, d = len(self.largest.sizes), len(self._group_of)
        joint = (log_shares[:, None] + self.log_choices[members]).reshape(1, -1)
        picks, spare = Tables(joint).invert(0, u[0])
        component, absent = members[picks // groups], picks % groups
        y, terms = np.empty((d, len(picks))), d - (groups == 1)
        if members[0] >= 0:
            width = block_for(d)
            for start in range(0, len(picks), width):
                part = slice(start, start + width)
                rows = component[part] * groups + self._group_of[: terms if groups > 1 else 1, None]
                mine = u[1 : terms + 1, part]
                if groups == 1:
                    mine = 1 - np.exp(-self._ranked(mine))
                y[:terms, part] = self._hazards(rows, mine)
        elif members[0] == NOMINAL and groups == 1:
            y[:terms] = self._ranked(u[1 : terms + 1])
        else:
            np.negative(np.log(u[2 : terms + 2], out=y[:terms]), out=y[:terms])
        everyone = np.arange(len(picks))
        if members[0] in (BOOSTED, DAMPED):
            side = members[0] - BOOSTED
            slots = Tables(self._log_slots[side]).invert(absent, np.minimum(spare, 1.0))[0]
            rows = (len(self.tilts.thetas) + side) * groups + self._group_of[slots]
            y[slots, everyone] = self._hazards(rows, u[1])
        y[self.largest.lasts[absent], everyone] = np.nan
        return y.T

    @np.errstate(under="ignore")
    def log_ratios(self, points: Array) -> Array:
        """Return each component's log-density relative to the nominal one, shape (K + 3, n)."""
        total, smooth = np.zeros((2, len(points)))
        most, boosts = np.full(len(points), -np.inf), np.full((2, len(points)), -np.inf)
        alike = len(self.largest.sizes) == 1
        for g, which, y in self.largest.blocks(points):
            bins, values = self._grid.bins(y), self._grid.values[g]
            total[which] += values.take(bins, mode="clip").sum(axis=0)
            most[which] = np.maximum(most[which], values.take(bins.max(axis=0), mode="clip"))
            heights = self._log_heights.take(bins)
            heights += y
            smooth[which] += heights.sum(axis=0)
            for boost, effects in zip(boosts, self._log_boosts[:, g]):
                found = log_sum(heights + effects.take(bins, mode="clip"))
                boost[which] = found if alike else np.logaddexp(boost[which], found)
        logs = np.zeros((len(self._leads), len(points)))
        tilted = np.multiply.outer(self.tilts.thetas, total, out=logs[:NOMINAL])
        tilted += smooth
        np.copyto(tilted, -np.inf, where=most > self.tilts.caps[:, None])
        logs[BOOSTED:] = boosts
        logs += self._leads if alike else self._leads[:, self.largest.absent(points)]
        return logs


@lru_cache(maxsize=4)
def _tables(components: Components) -> Tables:
    """Row k · G + g is the law of the bin, for tilt k and group g; the boosts come last.

    These can take tens of megabytes, so they are cached here and not kept with every result.
    """
    grid, tilts = components._grid, components.tilts
    tilted = tilts.thetas[:, None, None] * grid.values
    tilted[grid.values > tilts.caps[:, None, None]] = -np.inf
    rows = np.concatenate([tilted, components._log_boosts]) + grid.log_masses
    return Tables(rows.reshape(-1, rows.shape[-1]))
