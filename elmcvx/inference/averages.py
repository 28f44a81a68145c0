"""Expectations, as ratios of integrals that are each an unsampled density's constant."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError, InputError, emit
from elmcvx.formulation.matrix import read_array
from elmcvx.formulation.objective import log_mixture
from elmcvx.formulation.observed import per_draw, require_finite
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.diagnostics import warnings_for
from elmcvx.inference.estimates import Estimate
from elmcvx.inference.features import features
from elmcvx.inference.likelihood import tilts
from elmcvx.inference.reweighting import row_of, with_rows


class Integrals:
    """The logs of a few integrals, one for each row of log-weights.

    The first ``judged`` rows may warn. The last of them holds values too, whose skew is no fault.
    """

    def __init__(self, analysis: Analysis, rows: list[Array], name: Name, judged: int) -> None:
        self._old = len(analysis.z)
        reader = partial(read_array, np.array(rows), None)
        self._analysis = with_rows(analysis, reader, (name,) * len(rows))
        self.logs = self._analysis.log_ell[self._old :]
        found = warnings_for(self._analysis, range(self._old, self._old + judged), judged - 1)
        emit([warning for warning in found if warning.kind == "weights"][:1])

    def function(self, value: float, slopes: Sequence[float]) -> Estimate:
        """Return a function of the logs, given its value and gradient, by the delta method."""
        weights = np.append(np.zeros(self._old), slopes)
        (error,), (dof,) = self._analysis.errors(weights[None])
        return Estimate(float(value), float(error), float(dof))


def log_masses(analysis: Analysis, log_weights: Array, name: Name) -> Array:
    """Return the log of each draw's share of a density's constant."""
    matrix, z = analysis.matrix, analysis.z[analysis.matrix.sampled]
    mixtures = [log_mixture(matrix.of_sampled(matrix.read(c)), z) for c in matrix.all_blocks()]
    logs = log_weights - np.concatenate(mixtures)
    if logs.max() == -np.inf:
        raise InputError(f"Density {name!r} is zero at every draw; draw where it is positive.")
    logs -= logs.max()
    with np.errstate(under="ignore"):
        return logs - np.log(np.exp(logs).sum())


class Average:
    """The mean of ``values`` under one density, as ``centre + unit · (above − below) / whole``.

    The values are centred and scaled first, so that neither their origin nor their units reach the
    error. ``rows`` are the weights of the whole, the absolute deviation, and its two signed parts.
    """

    @np.errstate(under="ignore", divide="ignore")
    def __init__(self, analysis: Analysis, log_weights: Array, values: Array, name: Name) -> None:
        support, masses = log_weights > -np.inf, np.exp(log_masses(analysis, log_weights, name))
        require_finite(analysis.matrix, values, support)
        values = np.where(support, values, typical := values[masses.argmax()])
        self.centre = float(typical + masses @ (values - typical))
        deviations = values - self.centre
        self.unit = float(masses @ np.abs(deviations)) or 1.0
        parts = np.abs(deviations), np.maximum(deviations, 0.0), np.maximum(-deviations, 0.0)
        self.rows = [
            log_weights,
            *(log_weights + np.log(part) - np.log(self.unit) for part in parts),
        ]
        self._is_corrected = analysis.is_corrected

    def read(self, logs: Array) -> tuple[float, list[float]]:
        """Return the mean and its gradient in the logs of the rows' integrals, over ``unit``."""
        with np.errstate(under="ignore"):
            above, below = np.exp(logs[2:4] - logs[0]).tolist()
        shift = self.unit * (above - below) if self._is_corrected else 0.0
        return self.centre + shift, [below - above, 0.0, above, -below]


def expectation(analysis: Analysis, values: Any, density: Any) -> Estimate:
    name = density if isinstance(density, str | int) else "reweighted"
    given = per_draw(analysis.matrix, values, "values")
    average = Average(analysis, row_of(analysis.matrix, density), given, name)
    integrals = Integrals(analysis, average.rows, name, 2)
    found = integrals.function(*average.read(integrals.logs))
    return replace(found, std_error=found.std_error * average.unit)


@np.errstate(under="ignore")
def masses(analysis: Analysis, density: Any) -> Array:
    """Return a density's masses. Knowledge tilts them, so that they have the fit's constants."""
    name = density if isinstance(density, str | int) else "reweighted"
    matrix, s = analysis.matrix, len(analysis.z)
    if not analysis.fitted and not matrix.observed:
        return np.exp(log_masses(analysis, row_of(matrix, density), name))
    y, program = analysis.y, analysis.program
    touched = np.abs(program.linear.rows[program.deferred, :s]).sum(axis=0) > 0
    rows, equations = np.flatnonzero((matrix.counts > 0) | touched), []
    for columns in matrix.all_blocks():
        phi = features(matrix, y[:s], columns)
        means = [phi[k] - y[k] * phi[o.row] for k, o in enumerate(matrix.observed, s)]
        equations.append(np.vstack([phi[rows] - np.exp(matrix.log_shares[rows, None]), *means]))
    plain = np.exp(log_masses(replace(analysis, z=y[:s]), row_of(matrix, density), name))
    if (factors := tilts(np.hstack(equations))) is None:
        raise ConstraintError("No positive masses on these draws meet the constraints; draw more.")
    return plain * factors / (plain @ factors)
