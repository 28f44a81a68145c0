"""The inputs given the event: a run's weighted draws, in the user's own units."""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arrays import MOST_KEPT, Array, Name
from elmcvx.errors import InputError
from elmcvx.fits.densities import log_masses, require_weight, row_of
from elmcvx.fits.fit import Fit, analysis_of
from elmcvx.inference.estimates import Estimate
from elmcvx.model import Model, solve_quietly
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.running.pooled import Pooled
from elmcvx.rare.running.run import Reading
from elmcvx.samplers.draws import one_each
from elmcvx.samplers.sequences.resampling import resample

ROWS_AT_ONCE = 4_096
"""Rows of inputs that are made together. Those of a compound sum can be thousands wide."""
STAND_IN_DRAWS = 65_536
"""How many draws stand for an event whose run kept none."""


@dataclass(frozen=True, eq=False)
class Given:
    """``to_inputs(points, rng)`` turns a fit's ``points``, where ``target`` is, into inputs."""

    fit: Fit
    target: Name
    points: Array
    to_inputs: Callable[[Array, np.random.Generator], Array]
    event: Exceeds

    @classmethod
    def of(cls, event: Exceeds, reading: Reading, method: str) -> "Given":
        rng, n = np.random.default_rng(0), min(STAND_IN_DRAWS, MOST_KEPT // event.d)
        if reading.estimate.value == -math.inf:
            raise InputError(f"{event} came out as 0, so no draw has the event to be given.")
        if event.exact is not None:
            fit = solve_quietly(Model(np.zeros((1, n)), [n]))
            return cls(fit, 0, event.exact_draws(n, rng), lambda points, _: points, event)
        if (scheme := reading.scheme) is None:
            raise InputError(
                f"This {method!r} result has no draws from the event: a baseline keeps only the "
                "moments of its weights, and a large study drops its models. Use estimate(event)."
            )
        if reading.points is None and not event.is_costly:
            fresh = Pooled(scheme, event.d, 0, None)
            fresh.extend(n, n, rng, int)
            reading = fresh.read()
        if reading.points is None or reading.fit is None:
            raise InputError(
                "This result kept no draws, as those of a study or beyond 64 MB do not, and new "
                "ones would call the score. Use estimate(event) with a smaller n."
            )
        return cls(
            reading.fit,
            scheme.target,
            reading.points,
            partial(_mapped, scheme.family.inputs, event),
            event,
        )

    @property
    def log_masses(self) -> Array:
        analysis = analysis_of(self.fit)
        return log_masses(
            analysis, require_weight(row_of(analysis.parts[0].matrix, self.target), self.target)
        )

    def _own_rng(self) -> np.random.Generator:
        """Return a stream that is fixed for this run, and independent of any other run's."""
        return np.random.default_rng(zlib.crc32(self.points[:64].tobytes()))

    def draws(self, n: int, rng: np.random.Generator) -> Array:
        picks = resample(self.log_masses, n, rng)
        return self.event.whole(self.to_inputs(self.points[rng.permutation(picks)], rng))

    def _pieces(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some rows at a time, with their random inputs."""
        rng = self._own_rng()
        for part in np.array_split(
            rows, 1 if self.event.is_costly else -(-len(rows) // ROWS_AT_ONCE)
        ):
            yield part, self.to_inputs(self.points[part], rng)

    def inputs(self) -> Array:
        """Return the random inputs at each draw where the event holds."""
        return np.vstack([x for _, x in self._pieces(np.flatnonzero(self.log_masses > -np.inf))])

    def expectation(self, function: Callable[[Array], ArrayLike]) -> Estimate:
        if not callable(function):
            raise InputError("Give a function of the inputs, such as lambda x: x[:, 0].")
        inside = self.log_masses > -np.inf
        values = np.zeros(len(self.points))
        rows = np.flatnonzero(inside)
        for part, x in self._pieces(rows):
            whole = self.event.whole(x)
            values[part] = one_each(
                self.event.columns.applied(function, whole), len(x), "The function"
            )
        values[~inside] = values[inside][0]
        return self.fit.expectation(values, self.target)


def _mapped(
    inputs: Callable[..., Array], event: Exceeds, points: Array, rng: np.random.Generator
) -> Array:
    return inputs(points, event, rng)
