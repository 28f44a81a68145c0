"""Hypothesis strategies for problems that have a solution."""

from dataclasses import replace

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from elmcvx.formulation.constraints import Constraint, homogeneous
from elmcvx.formulation.terms import log_ell
from elmcvx.rare.running.batches import draw_batch
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.testing.case import Case


def _numbers(size: float) -> st.SearchStrategy[float]:
    return st.integers(-round(100 * size), round(100 * size)).map(lambda k: k / 100)


@st.composite
def weight_matrices(
    draw: st.DrawFn,
    max_densities: int = 4,
    max_draws: int = 6,
    zeros: bool = True,
    unsampled: bool = False,
) -> Case:
    """Draw a small matrix that meets Vardi's condition, with up to ``max_draws`` from each density.

    It may hold exact ``zeros`` and, if ``unsampled``, one more density with no draws.
    """
    counts = draw(st.lists(st.integers(1, max_draws), min_size=2, max_size=max_densities))
    s, n, extra = len(counts), sum(counts), unsampled and draw(st.booleans())
    log_weights = draw(arrays(float, (s + extra, n), elements=_numbers(2.0)))
    if zeros:
        gone, firsts = draw(arrays(bool, log_weights.shape)), np.cumsum(counts) - counts
        gone[np.repeat(np.arange(s), counts), np.arange(n)] = False
        gone[(np.arange(s) + 1) % s, firsts] = False  # A ring of links connects every density.
        gone[s:, 0] = False
        log_weights[gone] = -np.inf
    return Case(
        log_weights, np.array(counts + [0] * extra), tuple(f"w{t}" for t in range(s + extra))
    )


@st.composite
def constraint_sets(draw: st.DrawFn, case: Case, max_size: int = 4) -> list[Constraint]:
    """Draw equalities and inequalities on the sampled densities, all true at one hidden point."""
    names = [name for name, count in zip(case.names, case.counts) if count]
    free = dict(zip(case.names, replace(case, knowledge=()).fit().analysis.log_ell.tolist()))
    point = {name: round(free[name] + draw(_numbers(1.0)), 2) for name in names}
    found = [homogeneous()] if draw(st.booleans()) else []
    scaled = draw(st.booleans())
    if scaled:
        found.append(log_ell(known := draw(st.sampled_from(names))) == point[known])
    for _ in range(draw(st.integers(0, max_size))):
        a, b = draw(st.permutations(names * (1 + (len(names) == 1))))[:2]
        power = draw(st.sampled_from([-1.0, 0.0, 0.5, -2.0])) if scaled else -1.0
        term, value = log_ell(a) + power * log_ell(b), point[a] + power * point[b]
        slack = abs(draw(_numbers(0.5)))
        found.append(
            draw(st.sampled_from([term <= value + slack, term >= value - slack, term == value]))
        )
    return found


@st.composite
def cases(draw: st.DrawFn, matrices: st.SearchStrategy[Case] | None = None) -> Case:
    """Draw a matrix, by default from ``weight_matrices()``, with a feasible set of constraints."""
    case = draw(weight_matrices() if matrices is None else matrices)
    return replace(case, knowledge=draw(constraint_sets(case)))


@st.composite
def scheme_cases(draw: st.DrawFn, scheme: Scheme, n: int = 1_000) -> Case:
    """Draw n points from a scheme of your own, with its knowledge."""
    batch = draw_batch(scheme, n, np.random.SeedSequence(draw(st.integers(0, 2**32))), False)
    return Case(batch.log_weights, batch.counts, scheme.names, scheme.knowledge)
