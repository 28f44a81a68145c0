"""The audit's groups, by name."""

from functools import partial

from benchmarks.audit import (
    black_boxes,
    burn_in,
    designs,
    fault_trees,
    funnels,
    integrals,
    matrices,
    mixes,
    named,
    networks,
    posteriors,
    questions,
    sums,
    systems,
    terms,
    unknowns,
)
from benchmarks.problems import COUNTS, HARD, REFERENCE
from benchmarks.simulators import AWKWARD
from benchmarks.simulators import COSTLY as SIMULATORS

LANGUAGE = {
    **{kind: partial(terms.function, kind=kind) for kind in terms.TERMS},
    "slope": terms.slope,
    "stated": terms.stated,
    "network": networks.problem,
    "histogram": terms.histogram,
    "curve-point": questions.point,
    "curve-slope": partial(questions.point, is_slope=True),
    "curve-band": questions.band,
    "fit-quantile": questions.quantile,
}
"""Each of these also takes ``rho``, the chains' autocorrelation, which is otherwise 0 or 0.8."""

UNKNOWNS = {
    "ratio-slope": unknowns.ratio,
    "ratio-quantile": partial(unknowns.ratio, is_quantile=True),
    "over-identified": unknowns.over_identified,
    "balanced": unknowns.balanced,
}

GROUPS = {
    "matrices": matrices.problem,
    "means": matrices.with_known_means,
    "means-chains": partial(matrices.with_known_means, rho=0.8),
    "means-controlled": partial(matrices.with_known_means, rho=0.8, control_variates=True),
    "mixes": mixes.problem,
    **LANGUAGE,
    **UNKNOWNS,
    **{f"{name}-chains": partial(make, rho=0.8) for name, make in UNKNOWNS.items()},
    "burn-in": partial(burn_in.problem, is_planted=True, is_cut=False),
    "burn-in-cut": partial(burn_in.problem, is_planted=True, is_cut=True),
    "settled": partial(burn_in.problem, is_planted=False, is_cut=False),
    "settled-cut": partial(burn_in.problem, is_planted=False, is_cut=True),
    "allocate": designs.problem,
    "sums": sums.fixed,
    "compound": sums.compound,
    "quantiles": sums.quantile,
    "posteriors": posteriors.problem,
    "funnels": funnels.problem,
    **{
        f"box-{calls}": partial(black_boxes.problem, calls=calls)
        for calls in (30_000, 300, 800, 2_000)
    },
    **{f"system-{calls}": partial(systems.problem, calls=calls) for calls in (300, 30_000)},
    "system-curved": partial(systems.independent_parts, calls=300),
    **{f"box-alike-{calls}": partial(black_boxes.alike, calls=calls) for calls in (300, 2_000)},
    **{f"hidden-{calls}": partial(black_boxes.hidden, calls=calls) for calls in (300, 30_000)},
    "box-wide": partial(black_boxes.many_inputs, calls=None),
    "named-models": partial(named.event, problems=SIMULATORS, calls=300),
    "named-300": partial(named.event, problems=AWKWARD, calls=300),
    "named-30000": partial(named.event, problems=REFERENCE | HARD | COUNTS, calls=30_000),
    "named-posteriors": named.posterior,
    "named-hard-posteriors": named.hard_posterior,
    "fault-trees": fault_trees.tree,
    "fault-trees-odd": fault_trees.odd_parts,
    "voting": fault_trees.voting,
    "integrals-continuous": integrals.continuous,
    "integrals-discrete": integrals.discrete,
    "integrals-target": integrals.to_a_target,
    "integrals-priors": integrals.joint_priors,
    "integrals-labels": integrals.switched_labels,
}

COSTLY = ("box", "hidden", "named", "system", "funnels", "fault-trees", "voting", "integrals")
"""The groups whose names start so take seconds a problem, and have fewer problems."""

FRESH = [name for name in GROUPS if not name.startswith("named")]
"""The groups that make new problems. The named ones, which we developed on, serve the ablation."""
