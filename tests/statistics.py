"""Tolerances that come from the Monte Carlo error."""

import math

import numpy as np
from scipy import stats

from benchmarks import measure

FALSE_ALARM = 1e-4


def assert_mean(values, truth, floor=0.0):
    """Student's test of the mean, with ``floor`` for a truth that is itself rounded."""
    error = np.std(values, ddof=1) / math.sqrt(len(values))
    allowed = stats.t(len(values) - 1).isf(FALSE_ALARM / 2) * error + floor
    assert abs(np.mean(values) - truth) <= allowed, (np.mean(values), truth, error)


def assert_covers(hits):
    """The two-sided binomial test of 95% coverage."""
    law = stats.binom(len(hits), 0.95)
    assert law.ppf(FALSE_ALARM) <= sum(hits) <= law.isf(FALSE_ALARM), np.mean(hits)


def assert_not_too_wide(errors_off):
    """The χ² test that errors are not overstated. Coverage needs 180 runs to show that."""
    squares = np.square(errors_off)
    assert squares.sum() >= stats.chi2(len(squares)).ppf(FALSE_ALARM), squares.mean()


def assert_calibrated(estimates, truth):
    """Estimates are centred on the truth, and their errors are neither too small nor too large."""
    assert_mean([e.value for e in estimates], truth)
    assert_covers([e.interval()[0] <= truth <= e.interval()[1] for e in estimates])
    reported = np.mean([e.std_error**2 for e in estimates])
    ratio = np.var([e.value for e in estimates], ddof=1) / reported
    assert abs(math.log(ratio)) < 4.5 * math.sqrt(2 / len(estimates)), ratio


def quiet_study(event, method="auto", runs=20, **options):
    return measure.study(event, method, runs, **options)


def assert_right(study, log_truth, floor=0.0):
    """A study is unbiased and its intervals cover."""
    assert_mean([math.exp(r.log_probability - log_truth) for r in study.results], 1.0, floor)
    ends = [result.log_interval() for result in study.results]
    assert_covers([low - floor <= log_truth <= high + floor for low, high in ends])


def assert_near(result, log_truth):
    """One run lies within its own 99.99% interval of the truth."""
    low, high = result.log_interval(1 - FALSE_ALARM)
    assert low <= log_truth <= high, (result, log_truth)
