"""A slice of the audit, and that the audit can fail."""

from dataclasses import replace

import pytest
from scipy import stats

from benchmarks.audit.groups import GROUPS, LANGUAGE
from benchmarks.audit.trials import Answer, Problem, run
from tests.statistics import FALSE_ALARM, assert_covers, assert_not_too_wide

SLICES = {
    "matrices": 60,
    "means": 60,
    **dict.fromkeys([*LANGUAGE, "allocate"], 30),
    "sums": 20,
    "compound": 15,
    "quantiles": 10,
    "posteriors": 8,
    "box-30000": 4,
    "integrals-continuous": 2,
    "integrals-discrete": 4,
}


@pytest.mark.long
@pytest.mark.parametrize("group", SLICES)
def test_a_slice(group):
    trials = [run(GROUPS[group], seed) for seed in range(SLICES[group])]
    assert [trial for trial in trials if trial.crash or (trial.refusal and trial.is_sound)] == []
    assert [trial for trial in trials if trial.is_far_off_unwarned] == []
    assert_covers([trial.covers for trial in trials if not trial.warning])
    if group != "allocate":  # Its "error" is a tolerance for the design, and no error bar.
        assert_not_too_wide([trial.errors_off for trial in trials if trial.is_answered])
    warned = sum(bool(trial.warning) for trial in trials if trial.is_sound)
    assert warned <= stats.binom(len(trials), 0.05).isf(FALSE_ALARM)


def test_the_audit_sees_a_wrong_answer_and_a_crash():
    wrong = Problem("", lambda: Answer(1.0, 0.1, (0.8, 1.2)), truth=0.5)
    assert run(lambda _: wrong, 0).is_far_off_unwarned and not run(lambda _: wrong, 0).covers
    assert "ZeroDivisionError" in run(lambda _: replace(wrong, solve=lambda: 1 / 0), 0).crash
