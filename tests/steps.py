"""What the tests of the optional steps share."""

from dataclasses import replace

import numpy as np

from benchmarks.ablation import ENTRY_POINTS, steps_of, without
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.schemes.plan import Plan, Request


def with_and_without(step, measure):
    """Return what ``measure(settings, rng)`` finds with every step, and then without this one."""
    usual = next(own for own in ENTRY_POINTS.values() if step in steps_of(own))
    found = measure(usual, np.random.default_rng(0))
    with without(step):
        return found, measure(replace(usual, **{step: False}), np.random.default_rng(0))


def request(event, rng, calls=300):
    return Request(Scorer(event), Plan.of(None, None, calls), rng, has_fallback=True)
