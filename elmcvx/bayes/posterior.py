"""Calls to the user's log-density, in the form that it takes, counted and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from elmcvx.arguments import numeric
from elmcvx.arrays import Array
from elmcvx.bayes.support import Support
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
        self._vectorized = vectorized
        self._has_blobs = hasattr(source, "get_blobs") and source.get_blobs() is not None
        self._names = source.parameter_names if getattr(source, "params_are_named", 0) else None
        self._is_by_name, self.calls = False, 0
        self.epsilon = float(np.finfo(float).eps)
        """The relative rounding of the least precise answer so far."""

    def __call__(self, points: Array, are_draws: bool = False) -> Array:
        distinct, inverse = np.unique(points, axis=0, return_inverse=True)
        x, jacobian = self._support.from_line(distinct)
        values = self.at(x)
        for k in np.flatnonzero(~(values < np.inf) | (are_draws & (values == -np.inf)))[:1]:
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
        self.calls += len(x)
        if not self._is_by_name:
            try:
                return self._by_position(x.copy())
            except (AttributeError, IndexError, TypeError):
                # A sampler with names gives its function a dict, though ours may take an array.
                if self._names is None:
                    raise
                self._is_by_name = True
        assert self._names is not None
        named = ({name: point[at] for name, at in self._names.items()} for point in x.copy())
        return self._firsts([self._function(point) for point in named])

    def _by_position(self, x: Array) -> Array:
        if not self._vectorized:
            return self._firsts([self._function(point) for point in x])
        answer = self._function(x)
        if isinstance(answer, tuple) and np.shape(answer[0]) == (len(x),):
            answer = answer[0]
        elif isinstance(answer, list | tuple) and len(answer) == len(x):
            return self._firsts(answer)
        values = self._numbers(answer)
        # As many columns as parameters are far more often terms that were not summed than blobs.
        has_blobs = values.ndim == 2 and (self._has_blobs or values.shape[1] != x.shape[1])
        if values.size != len(x) and not (has_blobs and len(values) == len(x)):
            raise InputError(
                f"log_density returned shape {values.shape} for points of shape {x.shape}. It must "
                "return one number for each row, or else pass vectorized=False."
            )
        return values.reshape(len(x), -1)[:, 0]

    def _firsts(self, answers: Any) -> Array:
        values = self._numbers([_without_blobs(answer) for answer in answers])
        return values.reshape(len(answers), -1)[:, 0]

    def _numbers(self, answer: Any) -> Array:
        values = numeric(answer, "log_density's answer")
        if values.dtype.kind == "f":
            self.epsilon = max(self.epsilon, float(np.finfo(values.dtype).eps))
        return values.astype(float, copy=False)
