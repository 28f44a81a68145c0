"""What a histogram and a tail curve share: each is a view of one vector estimate of logs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.display.tables import Summarised
from elmcvx.inference.estimates import Estimates


@dataclass(frozen=True, eq=False, repr=False)
class Chances(Summarised):
    """Probabilities with their errors. One that no draw shows is 0, with an infinite ``rel_error``.

    ``_logs`` has the logs of those where ``_is_seen``, whose shape every array here has.
    """

    _logs: Estimates
    _is_seen: Array

    @property
    def _together(self) -> Estimates:
        """The logs, for a question that needs their correlations."""
        return self._logs

    def _spread_out(self, seen: Array, unseen: float) -> Array:
        found = np.full(self._is_seen.shape, unseen)
        found[self._is_seen] = seen
        return found

    @property
    def log_probability(self) -> Array:
        return self._spread_out(self._logs.value, -np.inf)

    @property
    def probability(self) -> Array:
        return _exp(self.log_probability)

    @property
    def rel_error(self) -> Array:
        """The standard error of ``log_probability``."""
        return self._spread_out(self._logs.std_error, np.inf)

    @property
    def covariance(self) -> Array:
        """That of the probabilities, in the order of ``probability.ravel()``."""
        seen, sizes = np.flatnonzero(self._is_seen), _exp(self._logs.value)
        found = np.zeros((self._is_seen.size,) * 2)
        found[np.ix_(seen, seen)] = (self._together * sizes).covariance
        return found

    def log_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the logs of the lower and the upper ends of each probability's own interval."""
        low, high = self._logs.interval(level)
        return self._spread_out(low, -np.inf), self._spread_out(high, 0.0)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and the upper ends of each probability's own interval."""
        low, high = self.log_interval(level)
        return _exp(low), _exp(high)

    def band(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return lower and upper ends that hold every probability at once, with this chance."""
        low, high = self._together.band(level)
        return self._spread_out(_exp(low), 0.0), self._spread_out(_exp(high), 1.0)

    def _columns(self, level: float) -> dict[str, Any]:
        names = ("probability", "log_probability", "rel_error")
        ends = dict(zip(("low", "high"), self.interval(level)))
        return {name: getattr(self, name) for name in names} | ends


@np.errstate(under="ignore", over="ignore")
def _exp(logs: Array) -> Array:
    return np.exp(logs)
