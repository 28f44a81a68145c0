"""Every error and warning that the package raises."""

import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

from elmcvx.arrays import Array

_FILTERS = threading.RLock()
"""All threads share one list of filters. So none may warn, or go quiet, while another is quiet."""


class ElmError(Exception):
    """The base of every error of this package."""


class InputError(ElmError, ValueError):
    """An argument is wrong. The message names it and says what to pass."""


class UnknownNameError(InputError, KeyError):
    """No density has this name."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put the sentence in quotes.


class ConstraintError(InputError):
    """A constraint is malformed, contradicts another, or is missing."""


class ConnectivityError(InputError):
    """The draws and the constraints together leave a ratio undetermined."""


class SolverError(ElmError):
    """A solver did not reach the optimum."""


class SamplingError(ElmError):
    """Sampling could not reach the event within its budget."""


class CallsStopped(SamplingError):
    """A function's calls could not go on: it exited, its workers are gone, or its store failed."""


class Unsuited(SamplingError):
    """A method has found that it does not suit the problem, and leaves it to the next."""


class MissingExtra(ElmError, ImportError):
    """An optional package is not installed."""

    @classmethod
    def of(cls, module: str, package: str) -> "MissingExtra":
        return cls(f"elmcvx.{module} needs {package}. Run: pip install {package}")


class Interrupted(KeyboardInterrupt):
    """A run was interrupted before it had any estimate.

    Attributes
    ----------
    points, scores : ndarray, shapes (n, d) and (n,)
        What had been scored by then.
    """

    def __init__(self, points: Array, scores: Array) -> None:
        super().__init__(
            f"interrupted before a first estimate; the {len(scores):,} points scored so far "
            "are on this exception as .points and .scores"
        )
        self.points, self.scores = points, scores

    def __reduce__(self) -> tuple[type, tuple[Array, Array]]:
        return Interrupted, (self.points, self.scores)


class ElmWarning(UserWarning):
    """A reason to doubt a result.

    Attributes
    ----------
    kind : str
        One of "overlap", "mixing", "weights", "contradiction", "mismatch", "precision",
        "interrupted", "impossible", "omitted", "unnormalised" and "shortfall".
    """

    def __init__(self, message: str, kind: str = "precision") -> None:
        super().__init__(message)
        self.kind = kind


def emit(found: Iterable[ElmWarning]) -> None:
    """Issue warnings, attributed to the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    ours = ("elmcvx.", "contextlib", "numpy._core._ufunc_config")  # The last two are decorators.
    while frame is not None and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    for warning in found:
        with _FILTERS:
            warnings.warn(warning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Ignore all warnings for a while."""
    with _FILTERS, warnings.catch_warnings(action="ignore"):
        yield
