"""Calls to the user's log-density, on the line, without the further things that it may return."""

from collections.abc import Callable
from typing import Any

import numpy as np

from elmcvx.arguments import numeric
from elmcvx.arrays import Array
from elmcvx.bayes.posteriors.support import Support
from elmcvx.calls.caller import Caller
from elmcvx.calls.evaluator import Evaluator
from elmcvx.errors import InputError, quietly


def _without_blobs(answer: Any) -> Any:
    """emcee's functions may return further things after the log-density."""
    return answer[0] if isinstance(answer, tuple | list) and answer else answer


class Posterior:
    """The log-density on the line. ``source`` is what held the draws: perhaps an emcee sampler."""

    def __init__(
        self, log_density: Callable[..., Any], support: Support, vectorized: bool, source: Any
    ) -> None:
        self._function = log_density
        self._support = support
        self._has_blobs = hasattr(source, "get_blobs") and source.get_blobs() is not None
        self._names = source.parameter_names if getattr(source, "params_are_named", 0) else None
        self._is_by_name = False
        self._evaluator = Evaluator(Caller(self._answer, None, vectorized, noun="log_density"))
        self.epsilon = float(np.finfo(float).eps)
        """The relative rounding of the least precise answer so far."""

    @property
    def calls(self) -> int:
        return self._evaluator.calls

    def __call__(self, points: Array, are_draws: bool = False) -> Array:
        distinct, inverse = np.unique(points, axis=0, return_inverse=True)
        x, jacobian = self._support.from_line(distinct)
        values = self.at(x)
        if (is_wrong := ~(values < np.inf) | (are_draws & (values == -np.inf))).any():
            k = int(is_wrong.argmax())
            raise InputError(
                f"log_density is {values[k]} at {'the draw' if are_draws else 'the point'} "
                f"{x[k].tolist()}. It must be finite at every draw, with the parameters in their "
                "order. Elsewhere give bounds=, or return -inf outside the support."
            )
        return (values + jacobian)[inverse.ravel()]

    def probe(self, point: Array) -> float:
        """Return the log-density at one point that may be outside its domain, or else NaN."""
        try:
            with np.errstate(all="ignore"), quietly():
                return float(self.at(point[None])[0])
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            return np.nan

    def within_bounds(self, x: Array) -> Array:
        """Return the log-density, with −inf where the bounds or the function rule a point out."""
        found = np.full(len(x), -np.inf)
        inside = ((x > self._support.lows) & (x < self._support.highs)).all(axis=1)
        if inside.any():
            with np.errstate(all="ignore"), quietly():
                found[inside] = self.at(x[inside])
        return np.where(np.isnan(found), -np.inf, found)

    def at(self, x: Array) -> Array:
        """Return the log-density at parameters in the user's own units."""
        return self._evaluator(x).values[:, 0] if len(x) else np.zeros(0)

    def _answer(self, x: Array) -> Array:
        """Return the log-density alone, at one point or at each of several."""
        if not self._is_by_name:
            try:
                return self._numbers(self._function(x), x)
            except (AttributeError, IndexError, TypeError):
                # A sampler with names gives its function a dict, though ours may take an array.
                if self._names is None:
                    raise
                self._is_by_name = True
        assert self._names is not None
        rows = np.atleast_2d(x)
        named = ({name: point[at] for name, at in self._names.items()} for point in rows)
        return self._numbers([*map(self._function, named)], rows)

    def _numbers(self, answer: Any, x: Array) -> Array:
        if x.ndim == 1 or (isinstance(answer, tuple) and np.shape(answer[0]) == (len(x),)):
            answer = _without_blobs(answer)
        elif isinstance(answer, list | tuple) and len(answer) == len(x):
            answer = [np.ravel(_without_blobs(own))[0] for own in answer]
        values = numeric(answer, "log_density's answer")
        if values.dtype.kind == "f":
            self.epsilon = max(self.epsilon, float(np.finfo(values.dtype).eps))
        # As many columns as parameters are far more often terms that were not summed than blobs.
        has_blobs = values.ndim == x.ndim and (self._has_blobs or values.shape != x.shape)
        return values[..., 0] if has_blobs else values
