"""One problem's run, and what became of it."""

import math
import time
import traceback
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import elmcvx as elm

FAR_OFF = 4.0
"""Reported errors beyond which an answer is wrong, and not unlucky."""


@dataclass(frozen=True)
class Answer:
    value: float
    std_error: float
    interval: tuple[float, float]

    @classmethod
    def of(cls, estimate):
        return cls(estimate.value, estimate.std_error, estimate.interval())

    @classmethod
    def of_result(cls, result):
        return cls(result.log_probability, result.rel_error, result.log_interval())


@dataclass(frozen=True)
class Problem:
    """``truth`` is good to ``truth_error``. A problem is ``sound`` if it deserves no warning."""

    description: str
    solve: Callable[[], Answer]
    truth: float
    truth_error: float = 0.0
    is_sound: bool = True


@dataclass(frozen=True)
class Trial:
    """``miss`` is the answer less the truth, and ``errors_off`` the same in reported errors.

    ``width`` is that of the interval.
    """

    seed: int
    description: str
    is_sound: bool
    seconds: float
    warning: str | None = None
    refusal: str | None = None
    crash: str | None = None
    miss: float = math.nan
    std_error: float = math.nan
    errors_off: float = math.nan
    covers: bool = False
    width: float = math.nan

    @property
    def is_answered(self):
        return not (self.refusal or self.crash)

    @property
    def is_far_off_unwarned(self):
        return self.is_answered and not self.warning and not abs(self.errors_off) <= FAR_OFF


def made(make, seed):
    """Budgets of one kind of problem share their problems, so the kind alone joins the seed."""
    kind = getattr(make, "func", make).__module__
    return make(np.random.default_rng([zlib.crc32(kind.encode()), seed]))


def run(make, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = made(make, seed)
    began, outcome = time.perf_counter(), {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", elm.ElmWarning)
        try:
            outcome = _judged(problem.solve(), problem)
        except elm.ElmError as error:
            outcome["refusal"] = str(error)
        except Exception:
            outcome["crash"] = traceback.format_exc(limit=-1)
    # An infinite shortfall is a fact about the law, and casts no doubt on the quantile.
    ours = [w.message for w in caught if getattr(w.message, "kind", "shortfall") != "shortfall"]
    seconds = time.perf_counter() - began
    warning = str(ours[0]) if ours else None
    return Trial(seed, problem.description, problem.is_sound, seconds, warning, **outcome)


def _judged(answer, problem):
    miss, allowed = answer.value - problem.truth, problem.truth_error
    error = math.hypot(answer.std_error, allowed)
    # The truth's own error widens the interval in quadrature.
    widening = 1.96 * (error - answer.std_error) if error < math.inf else 0.0
    widening = max(widening, allowed / 10)  # An end on an atom is the truth, but for its rounding.
    covers = answer.interval[0] - widening <= problem.truth <= answer.interval[1] + widening
    errors_off = 0.0 if error == math.inf or miss == 0 else miss / max(error, 1e-300)
    found = {"miss": miss, "std_error": error, "errors_off": errors_off, "covers": bool(covers)}
    return found | {"width": answer.interval[1] - answer.interval[0]}
