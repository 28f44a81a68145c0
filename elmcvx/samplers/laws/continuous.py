"""From the functions of a distribution that calls itself continuous to a table of it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import InputError, quietly
from elmcvx.samplers.laws.axis import Axis, Function, true_end
from elmcvx.samplers.laws.closed import Law
from elmcvx.samplers.laws.histogram import Spliced
from elmcvx.samplers.laws.jumps import BROKEN_LINE, Tails, broken_line, jumps, require_agreement
from elmcvx.samplers.laws.tabulated import Tabulated
from elmcvx.samplers.laws.tails import TailsAlone, TailSource

QUARTILES = np.array([0.25, 0.5, 0.75])

QUADRATURE_ERROR = 1e-3
"""A density's integral may miss 1 by this much, which is our quadrature's error at a cliff."""

LEAST_TAIL_MASS = 1e-11
"""A smaller mass beyond the last atom leaves 1 − cdf too few digits for a table of its own."""


@dataclass(frozen=True, eq=False)
class Continuous(Tails):
    """A distribution's functions, whichever of SciPy's classes it is of."""

    log_pdf: Function
    ppf: Function
    ends: tuple[float, float]
    has_pdf: bool = True

    @classmethod
    def of_frozen(cls, frozen: Any, has_pdf: bool = True) -> "Continuous":
        low, high = map(float, frozen.support())
        return cls(frozen.cdf, frozen.sf, frozen.logpdf, frozen.ppf, (low, high), has_pdf)

    def tabulated(self) -> Law:
        """Return the table of a law that is known to have no atoms."""
        with np.errstate(all="ignore"), quietly():  # We probe for where SciPy gives out.
            first, median, third = map(float, self.ppf(QUARTILES))
            low = true_end(self.cdf, self._height, median, first - third, self.ends[0])
            high = true_end(self.sf, self._height, median, third - first, self.ends[1])
            axis = Axis(low, high, median, third - first)
            source = TailSource if self.has_pdf else TailsAlone
            return Tabulated(source(axis, self.cdf, self.sf, self.log_pdf))

    def _height(self, x: Array) -> Array:
        """Return the log-density; or without one, what is as faint where a tail gives out."""
        if self.has_pdf:
            return self.log_pdf(x)
        return 2 * np.log(np.maximum(np.minimum(self.cdf(x), self.sf(x)), 0.0))

    def checked(self, has_cdf: bool = True) -> Law:
        """Return the table of a user's own law, whose cdf may jump or disagree with its density."""
        if has_cdf:
            landmarks = self.landmarks()
            if self.has_pdf:
                require_agreement(self, self.log_pdf, landmarks)
            pairs = jumps(self, landmarks, self.ends)
            law = self._with_atoms(landmarks, pairs) if len(pairs) else self.tabulated()
        else:
            law = self.tabulated()
            self._require_whole(law)
        law.is_end_inferred = law.support[1] < self.ends[1]
        return law

    def _require_whole(self, law: Law) -> None:
        """SciPy integrates a lone density, and takes the cdf for 1 at the end whatever it got."""
        far = law.quantile(np.array([math.log(2), 14.0]))
        median = float(self.ppf(QUARTILES[1:2])[0])
        total = 0.5 + _integral(self.log_pdf, Axis(*law.support, median, float(np.ptp(far)) / 14))
        if abs(total - 1) > QUADRATURE_ERROR:
            raise InputError(f"its pdf integrates to {total:.6g} over its support")

    def _with_atoms(self, landmarks: Array, pairs: Array) -> Law:
        """Return a histogram that spans the atoms, with a table for each tail beyond them."""
        (lower, start) = self._beyond(pairs[0, 0], -1.0)
        (upper, stop) = self._beyond(pairs[-1, 1], 1.0)
        inside = landmarks[(landmarks > start) & (landmarks < stop)]
        edges, masses = broken_line(self, np.append(inside, [start, stop]), pairs)
        if lower:
            edges = np.append(lower.support[0], edges)
            masses = np.append(self.cdf(start), masses)
        if upper:
            edges = np.append(edges, upper.support[1])
            masses = np.append(masses, self.sf(stop))
        return Spliced(edges, masses, lower, upper, BROKEN_LINE)

    def _beyond(self, atom: Array, side: float) -> tuple[Law | None, Array]:
        """Return the law given that X is well beyond an outermost atom, and where that starts.

        It starts halfway through the tail, clear of whatever the functions do at the jump.
        """
        tail = self.sf if side > 0 else self.cdf
        if tail(atom) < LEAST_TAIL_MASS:
            return None, atom
        start, *quartiles = self.crossing(tail(atom) * np.append(1.0, QUARTILES) / 2, side)
        mass, end = float(tail(start)), self.ends[side > 0]

        def outer(x: Array) -> Array:
            return np.minimum(tail(x) / mass, 1.0)

        def inner(x: Array) -> Array:
            return 1 - outer(x)

        given = Continuous(
            cdf=inner if side > 0 else outer,
            sf=outer if side > 0 else inner,
            log_pdf=lambda x: self.log_pdf(x) - math.log(mass),
            ppf=lambda _: np.sort(quartiles),
            ends=(start, end) if side > 0 else (end, start),
            has_pdf=self.has_pdf,
        )
        return given.tabulated(), start


def _integral(log_pdf: Function, axis: Axis) -> float:
    """Return the mass above the median, by the midpoint rule along the stretched axis."""
    t = axis.steps(1.0, 2e-4)
    middles = (t[1:] + t[:-1]) / 2
    heights = np.exp(log_pdf(axis.x_of(middles)) + axis.log_stretch(middles))
    return float(np.nan_to_num(heights, posinf=0.0) @ np.diff(t))
