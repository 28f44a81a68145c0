"""The audit's groups, by name."""

from functools import partial

from benchmarks.audit import black_boxes, matrices, posteriors, sums

GROUPS = {
    "matrices": matrices.problem,
    "means": matrices.with_known_means,
    "sums": sums.fixed,
    "compound": sums.compound,
    "quantiles": sums.quantile,
    "posteriors": posteriors.problem,
    **{f"box-{calls}": partial(black_boxes.problem, calls=calls) for calls in (30_000, 300, 2_000)},
}

COSTLY = ("box",)
"""The groups whose names start so take seconds a problem, and have fewer problems."""
