"""Hypothesis strategies for problems that have a solution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from elmcvx.arguments import one_of
from elmcvx.arrays import Name
from elmcvx.errors import quietly
from elmcvx.fits.fit import Fit, analysis_of
from elmcvx.knowledge.constraints import Constraint, homogeneous
from elmcvx.knowledge.terms import log_ell, mean, measured
from elmcvx.rare.running.batches import draw_batch
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.testing.case import Case
from elmcvx.testing.restating import restated

CONVEX = ("product", "vector", "parameter", "sum")
KINDS = (*CONVEX, "curved", "sum equality", "mean", "measured", "function", "correlated", "mix")


def _numbers(size: float) -> st.SearchStrategy[float]:
    return st.integers(-round(100 * size), round(100 * size)).map(lambda k: k / 100)


@st.composite
def weight_matrices(
    draw: st.DrawFn,
    max_densities: int = 4,
    max_draws: int = 6,
    zeros: bool = True,
    unsampled: bool = False,
    unknowns: int = 0,
) -> Case:
    """Draw a small matrix that meets Vardi's condition, with up to ``max_draws`` from each density.

    It may hold exact ``zeros`` and, if ``unsampled``, one more density with no draws.

    Parameters
    ----------
    max_densities, max_draws : int
        The most sampled densities, and the most draws from each.
    zeros, unsampled : bool
        Whether to allow zero weights, and a density with no draws.
    unknowns : int
        The entries of a CVXPY variable in which the log-weights are affine. Each density then has
        as many draws more, and one, which all densities share, so that nothing separates them.

    Returns
    -------
    strategy
        Of cases with no constraints.
    """
    counts = draw(st.lists(st.integers(1, max_draws), min_size=2, max_size=max_densities))
    s = len(counts)
    n = sum(counts)
    extra = unsampled and draw(st.booleans())
    log_weights = draw(arrays(float, (s + extra, n), elements=_numbers(2.0)))
    if zeros:
        gone = draw(arrays(bool, log_weights.shape))
        firsts = np.cumsum(counts) - counts
        gone[np.repeat(np.arange(s), counts), np.arange(n)] = False
        gone[(np.arange(s) + 1) % s, firsts] = False  # A ring of links connects every density.
        gone[s:, 0] = False
        log_weights[gone] = -np.inf
    names = tuple(f"w{t}" for t in range(s + extra))
    case = Case(log_weights, np.array(counts + [0] * extra), names)
    if not unknowns:
        return case
    slopes = draw(arrays(float, (s + extra, n, unknowns), elements=_numbers(1.0)))
    shared = np.zeros((s + extra, unknowns + 1, unknowns))
    shared[1] = np.eye(unknowns + 1, unknowns)
    places = np.repeat(np.cumsum(counts), unknowns + 1)
    return replace(
        case,
        log_weights=np.insert(log_weights, places, 0.0, axis=1),
        counts=case.counts + (unknowns + 1) * (case.counts > 0),
        unknowns=cp.Variable(unknowns),
        slopes=np.insert(slopes, places, np.tile(shared, (1, s, 1)), axis=1),
    )


@st.composite
def constraint_sets(
    draw: st.DrawFn, case: Case, max_size: int = 4, kinds: Sequence[str] = CONVEX
) -> list[Constraint]:
    """Draw constraints on the sampled densities, all true at one hidden point.

    ``kinds`` are among "product", "vector", "parameter", "sum" and "curved", which are convex; and
    "sum equality", "mean", "measured", "function" and "correlated", which are applied around the
    convex problem. Those keep the invariances, but not what only holds of a convex optimum.
    A "mix" is one or two equations, one of them curved, beside one or two tight bounds. Its hidden
    point lies near the draws' own estimate.

    Parameters
    ----------
    case : Case
        The matrix to constrain.
    max_size : int
        The most constraints.
    kinds : list of str
        The kinds of constraint to draw from.

    Returns
    -------
    strategy
        Of lists of constraints.
    """
    names = [name for name, count in zip(case.names, case.counts) if count]
    free = replace(case, knowledge=()).fit()
    logs = dict(zip(case.names, analysis_of(free).log_ell.tolist()))
    point = {name: round(logs[name] + draw(_numbers(1.0)), 2) for name in names}
    masses = {name: free.masses(name) for name in names}
    if not set(kinds) <= {*CONVEX, "curved"}:
        # Weighed knowledge must be met by positive masses, so the hidden point is made of some.
        factors = np.exp(draw(arrays(float, int(case.counts.sum()), elements=_numbers(0.5))))
        point = {name: logs[name] + np.log(own @ factors) for name, own in masses.items()}
        masses = {name: own * factors / (own @ factors) for name, own in masses.items()}
    found = [homogeneous()] if draw(st.booleans()) else []
    scaled = draw(st.booleans())
    if scaled:
        found.append(log_ell(known := draw(st.sampled_from(names))) == point[known])
    gauges = list(found)
    for _ in range(draw(st.integers(0, max_size))):
        a, b = draw(st.permutations(names * (1 + (len(names) == 1))))[:2]
        power = draw(st.sampled_from([-1.0, 0.0, 0.5, -2.0])) if scaled else -1.0
        term = log_ell(a) + power * log_ell(b)
        value = point[a] + power * point[b]
        slack = abs(draw(_numbers(0.5)))
        kind = one_of(draw(st.sampled_from(kinds)), KINDS, "kind")
        if kind == "mix":
            return draw(_mixes(free, names))
        if kind == "parameter":
            found.append(term <= cp.Parameter(value=value + slack))
        elif kind == "vector":
            steps = np.diff([point[name] for name in (*names, a)])
            differences: Any = np.diff(np.eye(len(steps) + 1), axis=0) @ log_ell([*names, a])
            found.append(differences <= steps + slack)
        elif kind in ("sum", "sum equality") and a != b:
            # Each share is 1 at the hidden point, whatever the size of the constants.
            shares = [np.exp(log_ell(t) - point[t]) for t in names]
            whole: Any = 1 if scaled else shares[names.index(a)]
            total: Any = sum(shares) / len(shares)
            if kind == "sum equality":
                # It is not convex, so among bounds that the draws contradict it may not be met.
                return [*gauges, total == whole]
            found.append(total <= (1.001 + slack) * whole)
        elif kind == "mean":
            values = np.sin(np.arange(case.counts.sum()) * (1 + slack) + len(found))
            found.append(mean(values, a) == masses[a] @ values)
        elif kind == "measured":
            found.append(measured(term, value, 0.05 + slack))
        elif kind == "curved":
            others = np.diff(log_ell([*names, a]) - [point[name] for name in (*names, a)])
            bounds = [abs(term - value) <= slack, np.sum(others**2) <= 0.01 + slack]
            found.append(draw(st.sampled_from(bounds)))
        elif kind == "function":
            # A variance, times a ratio that is 1 where the draws alone would put it.
            values = np.sin(np.arange(case.counts.sum()) * (1 + slack) + len(found))
            ratio = np.exp(log_ell(a) - log_ell(b) - logs[a] + logs[b])
            function = (1 + mean(values**2, a) - mean(values, a) ** 2) * ratio
            found.append(
                measured(function, 1 + np.cov(values, aweights=free.masses(a), ddof=0), 0.2 + slack)
            )
        elif kind == "correlated":
            ratio = log_ell(b) - log_ell(a)
            covariance = (0.05 + slack) ** 2 * (1 + np.eye(2))
            found.append(
                measured([term, ratio], [value, point[b] - point[a]], covariance=covariance)
            )
        else:
            found.append(
                draw(st.sampled_from([term <= value + slack, term >= value - slack, term == value]))
            )
    return found


@st.composite
def _mixes(draw: st.DrawFn, free: Fit, names: list[Name]) -> list[Constraint]:
    """Draw equations and bounds that all hold with equality at one point, or nearly."""
    a, b = draw(st.permutations(names))[:2]
    x = np.sin(np.arange(free.counts.sum()) * (1 + abs(draw(_numbers(0.5)))))
    ratios = log_ell(names[1:]) - log_ell(names[0])
    with quietly():  # So small a sample earns warnings.
        found = free.estimate([mean(x, a), mean(x**2, a), mean(x, b), ratios])
    # A point that the draws find plausible: within a standard error along their own covariance.
    pull = found.covariance @ draw(arrays(float, len(found), elements=_numbers(1.0)))
    point = found.value + pull / max(np.abs(pull / (found.std_error + 1e-9)).max(), 1e-9) / 2
    equations = [mean(x**2, a) - mean(x, a) ** 2 == point[1] - point[0] ** 2]
    sign = draw(st.sampled_from([-1, 1]))
    bounds = [sign * ratios[-1] <= sign * point[-1]]
    if draw(st.booleans()):
        equations.append(measured(ratios[0], point[3], 0.3))
    if draw(st.booleans()):
        ball = np.sum((ratios - point[3:]) ** 2) <= 0.01
        bounds.append(draw(st.sampled_from([ball, sign * mean(x, b) >= sign * point[2]])))
    return [*equations, *bounds]


@st.composite
def cases(
    draw: st.DrawFn, matrices: st.SearchStrategy[Case] | None = None, kinds: Sequence[str] = CONVEX
) -> Case:
    """Draw a matrix, by default from ``weight_matrices()``, with a feasible set of constraints.

    Parameters
    ----------
    matrices : strategy, optional
        The source of the matrices.
    kinds : list of str
        As for ``constraint_sets``.

    Returns
    -------
    strategy
        Of cases.
    """
    case = draw(weight_matrices() if matrices is None else matrices)
    return replace(case, knowledge=draw(constraint_sets(case, kinds=kinds)))


@st.composite
def scheme_cases(draw: st.DrawFn, scheme: Scheme, n: int = 1_000) -> Case:
    """Draw n points from a scheme of your own, with its knowledge.

    Parameters
    ----------
    scheme : Scheme
        The densities to draw from.
    n : int
        The number of draws in each case.

    Returns
    -------
    strategy
        Of cases.
    """
    batch = draw_batch(scheme, n, np.random.SeedSequence(draw(st.integers(0, 2**32))), False)
    knowledge = restated(scheme.knowledge, values=dict(zip(scheme.means, batch.means)).__getitem__)
    return Case(batch.log_weights, batch.counts, scheme.names, knowledge)
