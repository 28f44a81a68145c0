"""Every optional step is accounted for, and the ablation measures what it says."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from benchmarks.ablation import STEPS, SUITES, effects, without
from tests.statistics import assert_mean

ROOT = Path(__file__).parents[2]


def test_every_step_has_a_test_a_suite_and_a_line_in_the_manual():
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/*/test_steps_*.py"))
    manual = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    manual = manual[manual.index("### What each step is for") :]
    assert [step for step in STEPS if f'"{step}"' not in tests] == []
    assert sorted(" ".join(SUITES.values()).split()) == sorted(STEPS)
    assert sorted(re.findall(r"^\| `(\w+)` \|", manual, re.MULTILINE)) == sorted(STEPS)


def test_a_screen_recovers_planted_effects_with_their_errors(rng):
    planted, scores = np.array([[30.0], [0.0], [-10.0]]), []
    for _ in range(300):
        signs = rng.choice([-1.0, 1.0], (40, 3))
        found, errors = effects(signs, signs @ planted + 50 * rng.standard_normal((40, 1)))
        scores.append((found - planted)[0, 0] / errors[0, 0])
    assert_mean(scores, 0.0)
    assert_mean(np.square(scores), 37 / 35)  # Student's variance, on 37 degrees of freedom.


def test_a_step_is_left_out_only_for_its_own_run():
    module = import_module("elmcvx.rare.surrogate.scheme")
    with without("warps", "islands"):
        assert not module.USUAL.warps and module.USUAL.smoothness
    assert module.USUAL.warps
    with pytest.raises(ValueError, match="no steps named"), without("visted_sum"):
        pass
