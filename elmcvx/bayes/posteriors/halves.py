"""Which draws the references are fitted to, and which they are judged on. None does both."""

import math
from dataclasses import dataclass

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array
from elmcvx.bayes.posteriors.chains import LEAST_POSTERIOR_DRAWS, autocorrelation_times_of
from elmcvx.errors import InputError
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.sequences.resampling import systematic
from elmcvx.weights import effective_size

EARLIER = 0.6
"""The share of each chain, or of the distinct points, that the references are fitted to."""

SHARED = 0.02
"""If this share of the later draws repeat earlier ones, they were resampled, and are no chain."""

COPIES = 4
"""Weighted draws are resampled to this multiple of their effective size, which adds little
noise."""


@dataclass(frozen=True, eq=False)
class Split:
    """The two halves as points on the line, with the log-density where it was called.

    Attributes
    ----------
    fitted : what the references are fitted to. ``autocorrelation_time`` is theirs.
    known : some of those, at which the references are regressed on the log-density and compared.
    judged : the posterior's draws in the pooled model.
    """

    fitted: Array
    autocorrelation_time: float
    known: Array
    known_log_densities: Array
    judged: Draws
    judged_log_densities: Array


@dataclass(frozen=True, eq=False)
class Halves:
    """Rows of the draws: those to fit, with their ``autocorrelation_time``, and those to judge by.

    Judged rows with the same label depend on each other. ``settled`` has all but any burn-in.
    ``slowest`` is the longest of the parameters' autocorrelation times.
    """

    fitted: Array
    autocorrelation_time: float
    judged: Array
    labels: Array
    settled: Array
    slowest: float = 1.0

    @classmethod
    def of(cls, chains: Array, has_burn_in: bool, most: int, rng: np.random.Generator) -> "Halves":
        """Cut chains of shape (chains, steps, d), leaving no more than ``most`` draws to judge."""
        d = chains.shape[-1]
        chains = chains if chains.shape[1] >= 5 else chains.reshape(1, -1, d)
        rows = np.arange(chains[..., 0].size).reshape(chains.shape[:2])
        cut = round(EARLIER * chains.shape[1])
        burn_in = cut // 3 * has_burn_in
        autocorrelation_times = autocorrelation_times_of(chains[:, burn_in:cut])
        autocorrelation_time = float(np.median(autocorrelation_times))
        points = np.unique(chains.reshape(-1, d), axis=0, return_inverse=True)[1].ravel()
        # Rounded values of one parameter meet by chance, and a slow chain repeats itself anyway.
        is_old = np.isin(points[rows[:, cut:]], points[rows[:, : cut // 2]])
        if is_old.mean() > SHARED and (autocorrelation_time < 1.5 or (d > 2 and not has_burn_in)):
            return cls.by_point(points, most, rng)
        # Draws that repeat their neighbours would only take calls from the references.
        later = rows[
            :, cut :: max(int(autocorrelation_time / 3), math.ceil(rows[:, cut:].size / most), 1)
        ]
        return cls(
            fitted=rows[:, burn_in:cut].ravel(),
            autocorrelation_time=autocorrelation_time,
            judged=later.ravel(),
            labels=np.repeat(np.arange(len(later)), later.shape[1]),
            settled=rows[:, burn_in:].ravel(),
            slowest=float(autocorrelation_times.max()),
        )

    @classmethod
    def by_point(cls, points: Array, most: int, rng: np.random.Generator) -> "Halves":
        """Keep all the copies of a point on one side. ``points`` says which each row is."""
        copies, rows = np.bincount(points), rng.permutation(len(points))
        _require_enough(effective_size(copies))
        is_fitted = rng.permutation(len(copies)) < EARLIER * len(copies)
        fitted, later = rows[is_fitted[points[rows]]], rows[~is_fitted[points[rows]]]
        later = later[np.argsort(points[later], kind="stable")]
        size = min(math.ceil(2 * effective_size(copies[~is_fitted])), most, len(later))
        judged = later[systematic(np.ones(len(later)), size, rng.random())]
        autocorrelation_time = len(fitted) / effective_size(copies[is_fitted])
        labels = rng.permutation(len(copies))[points[judged]]
        return cls(
            fitted=fitted,
            autocorrelation_time=autocorrelation_time,
            judged=judged,
            labels=labels,
            settled=rows,
        )


def resampled(draws: Array, weights: object, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return equally weighted draws in no order, and which of the given points each is."""
    given = floats(weights, "weights")
    if given.size != draws[..., 0].size or given.shape not in (draws.shape[:-1], (given.size,)):
        raise InputError(
            f"weights has shape {given.shape}; give one for each of the {draws[..., 0].size:,} "
            "draws."
        )
    if not (np.all(given >= 0) and 0 < given.max() < np.inf):
        raise InputError(
            "weights must be finite, not negative and not all 0. For logs, pass "
            "np.exp(log_weights - log_weights.max())."
        )
    flat = draws.reshape(-1, draws.shape[-1])
    given = given.ravel() / given.max()
    _require_enough(sample_size := effective_size(given))
    size = len(given) if np.ptp(given) == 0 else round(COPIES * sample_size)
    rows = rng.permutation(systematic(given, size, rng.random()))
    return flat[rows], np.unique(flat[rows], axis=0, return_inverse=True)[1].ravel()


def _require_enough(sample_size: float) -> None:
    if sample_size < LEAST_POSTERIOR_DRAWS / 2:
        raise InputError(
            f"The draws' weights or repeats make them worth only {sample_size:.0f} distinct ones. "
            "Run the sampler with more particles."
        )
