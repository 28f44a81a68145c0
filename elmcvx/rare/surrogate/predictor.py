"""A process for each part of the score, and the search for each one's form."""

import math
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.events.systems import FailureRule
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.surrogate.kernel import Kernel
from elmcvx.rare.surrogate.process import Features, KernelForm, Process
from elmcvx.rare.surrogate.settings import Settings
from elmcvx.rare.surrogate.warps import Warped

TRIED_POINTS = 700
"""The points that one retuning may fit, over all its other forms, though it always tries two."""

MOST_PROCESSES = 8
"""More parts than this share one kernel, which is tuned on a blend of them."""


@dataclass(frozen=True, eq=False)
class Predictor:
    """Each part's margin, over its slope in ``slopes``: so a distance, whatever the part's unit.

    A single score is a system of one part. Each method takes points of normal space.
    """

    processes: tuple[Process, ...]
    system: FailureRule
    slopes: Array

    def margins(self, u: Array) -> Array:
        """Return the parts' means, shape (n, k)."""
        return np.hstack([process.mean(u) for process in self.processes]) / self.slopes

    def predict(self, u: Array) -> tuple[Array, Array]:
        """Return the parts' means and standard deviations."""
        means, spreads = zip(*(process.predict(u) for process in self.processes))
        return np.hstack(means) / self.slopes, np.hstack(spreads) / self.slopes

    def margin(self, u: Array, deviations: Array | float = 0.0, cap: float = math.inf) -> Array:
        """Return the system's margin if every part is these ``deviations`` above its mean."""
        if not np.any(deviations):
            return self.system.fold(self.margins(u))
        mean, spread = self.predict(u)
        return self.system.fold(mean + np.minimum(spread, cap) * np.reshape(deviations, (-1, 1)))


class Fitter:
    """The processes of one run. Each fit starts from the last, so their tuning adds up."""

    def __init__(self, request: Request, settings: Settings, points: Array) -> None:
        event, rng, self._settings = request.event, request.rng, settings
        self._levels, self._rng = event.levels, rng
        self._features = Features.of(event.inputs, points)
        count = len(self._levels) if len(self._levels) <= MOST_PROCESSES else 1
        self._last: list[Process | None] = [None] * count
        self._turns = [0] * count
        self._blend = None if count == len(self._levels) else rng.standard_normal(len(self._levels))

    def fitted(self, points: Array, values: Array, tune: bool) -> tuple[Process, ...]:
        if self._blend is None:
            own = enumerate(zip(values.T, self._levels))
            return tuple(self._one(k, points, scores, level, tune) for k, (scores, level) in own)
        parts = [Warped.plain(scores, level) for scores, level in zip(values.T, self._levels)]
        blend = self._blend @ [part.values for part in parts]
        return (self._one(0, points, blend, None, tune).sharing(parts),)

    def copy(self) -> "Fitter":
        other = copy(self)
        other._last = list(self._last)
        return other

    def _one(
        self, k: int, points: Array, scores: Array, level: float | None, tune: bool
    ) -> Process:
        """Fit the last form again, and if ``tune`` try others against it. A blend has no level."""
        (n, d), last, features = points.shape, self._last[k], self._features

        def fit(form: KernelForm, start: Kernel) -> Process | None:
            if level is None and form.warp != "none":
                return None
            warped = Warped.of(form.warp, scores, level or 0.0)
            return Process.fitted(form, features, points, warped, start, tune) if warped else None

        form, plain = last.form if last else KernelForm(), Kernel.plain(d, KernelForm.nu)
        start = last.kernel if last else plain
        best = fit(form, start) or fit(replace(form, warp="tame above"), start)
        if best is None:  # The part has never varied.
            return Process.fitted(
                form, features, points, Warped.plain(scores, level or 0.0), start, False
            )
        for attempt in range(min(max(TRIED_POINTS // n, 2), 7) * tune):
            forms = best.form.neighbours(features.centre is not None, self._settings)
            self._turns[k] = turn = self._turns[k] + 1
            if self._settings.kernel_restarts and turn % 5 == 4:
                rival = fit(KernelForm(best.form.in_units, nu=1.5), plain)
            elif self._settings.free_rows and attempt % 3 == 0 and n > 3 * d:
                rival = fit(replace(best.form, is_free=True), best.freed(self._rng))
            else:
                rival = fit(forms[turn % len(forms)], best.kernel)
            best = rival if rival and rival.merit > best.merit else best
        self._last[k] = best
        return best
