"""The options that ``tail`` and ``quantile`` share: which sum, and how much to draw."""

import argparse
from typing import Any

import numpy as np

from elmcvx.arguments import whole
from elmcvx.cli.marginals import parse_marginal
from elmcvx.cli.numbers import number
from elmcvx.errors import InputError
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.sums import CompoundExceeds, SumExceeds

MOST_TYPED_TERMS = 5_000


def command(commands: Any, name: str, what: str, examples: str) -> argparse.ArgumentParser:
    """Add a command with the shared options."""
    parser = commands.add_parser(
        name,
        help=f"estimate {what}",
        description=f"Estimate {what}, with an error bar from one run.",
        epilog=examples,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("marginals", nargs="+", metavar="MARGINAL", help="a scipy.stats distribution")
    add(
        "-d", "--terms", type=int, default=1, help="how many terms follow each MARGINAL (default 1)"
    )
    add("--count", metavar="LAW", help="a discrete distribution for the number of terms")
    add("--correlation", type=number, metavar="RHO", help="the copula's correlation of every pair")
    add("--dof", type=number, help="makes the copula Student's, with these degrees of freedom")
    add("-n", type=number, help="the size of the pooled sample")
    add("--rel-error", type=number, metavar="E", help="draw until the relative error is E")
    add("--max-evaluations", type=number, metavar="N", help="never make more than N draws")
    add("--seed", type=int, default=0, help="the random seed (default 0)")
    add("--level", type=number, default=0.95, help="the interval's confidence (default 0.95)")
    add("--json", action="store_true", help="print one JSON object, with null for infinity")
    return parser


def event_of(options: argparse.Namespace, gamma: float | None) -> Exceeds:
    rho, terms = options.correlation, whole(options.terms, "--terms")
    if (d := terms * len(options.marginals)) > MOST_TYPED_TERMS:
        raise InputError(f"The sum has {d:,} terms, and the limit is {MOST_TYPED_TERMS:,}.")
    marginals = [m for m in map(parse_marginal, options.marginals) for _ in range(terms)]
    if options.count is None:
        matrix = None if rho is None else np.where(np.eye(d) == 1, 1.0, rho)
        return SumExceeds(marginals, gamma, matrix, dof=options.dof)
    if d > 1 or rho is not None or options.dof is not None:
        raise InputError(
            "--count sets the number of independent terms, so give one MARGINAL, and leave out "
            "--terms, --correlation and --dof."
        )
    return CompoundExceeds(parse_marginal(options.count), marginals[0], gamma)


def sizes_of(options: argparse.Namespace) -> dict[str, Any]:
    found = {name: getattr(options, name) for name in ("n", "rel_error", "max_evaluations")}
    return found | {"rng": whole(options.seed, "--seed", 0)}
