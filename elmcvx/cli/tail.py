"""``elmcvx tail``: the probability that a sum exceeds a threshold."""

import argparse
import json
from typing import Any

import numpy as np

from elmcvx.arguments import fraction, whole
from elmcvx.cli.marginals import parse_marginal
from elmcvx.cli.numbers import number
from elmcvx.display.plain import plain
from elmcvx.errors import InputError
from elmcvx.rare.events.bounds import bounds
from elmcvx.rare.events.sums import SumExceeds
from elmcvx.rare.running.estimate import estimate
from elmcvx.rare.running.methods import METHODS

MOST_TERMS = 5_000
EXAMPLES = """\
examples:
  elmcvx tail "weibull_min(0.9)" --terms 10 --gamma 90
  elmcvx tail "lognorm(1.5)" "lomax(3, scale=4)" --gamma 2000 --rel-error 1e-4 --json
  elmcvx tail "lognorm(1)" --terms 10 --gamma 1000 --correlation 0.5
"""


def _method(text: str) -> str:
    return {name.lower(): name for name in METHODS}.get(text.lower(), text)


def add_to(commands: Any) -> None:
    parser = commands.add_parser(
        "tail",
        help="estimate P(X1 + ... + Xd >= gamma)",
        description="Estimate P(X1 + ... + Xd >= gamma), with an error bar from one run.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("marginals", nargs="+", metavar="MARGINAL", help="a continuous scipy.stats distribution")
    add("-g", "--gamma", type=number, required=True, help="the threshold")
    add(
        "-d", "--terms", type=int, default=1, help="how many terms follow each MARGINAL (default 1)"
    )
    add(
        "--correlation",
        type=number,
        metavar="RHO",
        help="Gaussian-copula correlation of every pair",
    )
    add(
        "-m",
        "--method",
        type=_method,
        default="auto",
        help=f"one of {', '.join(METHODS)} (default auto)",
    )
    add("-n", type=number, help="the size of the pooled sample")
    add("--rel-error", type=number, metavar="E", help="draw until the relative error is E")
    add("--max-evaluations", type=number, metavar="N", help="never make more than N draws")
    add("--seed", type=int, default=0, help="the random seed (default 0)")
    add("--level", type=number, default=0.95, help="the interval's confidence (default 0.95)")
    add("--bounds", action="store_true", help="also give bounds that hold with certainty")
    add("--json", action="store_true", help="print one JSON object, with null for infinity")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> str:
    level, terms = fraction(options.level, "--level"), whole(options.terms, "--terms")
    if (d := terms * len(options.marginals)) > MOST_TERMS:
        raise InputError(f"The sum has {d:,} terms, and the limit is {MOST_TERMS:,}.")
    rho = options.correlation
    matrix = None if rho is None else np.where(np.eye(d) == 1, 1.0, rho)
    marginals = [m for m in map(parse_marginal, options.marginals) for _ in range(terms)]
    event = SumExceeds(marginals, options.gamma, matrix)
    bracket = bounds(event) if options.bounds else None
    sizes = options.n, options.rel_error, options.max_evaluations
    result = estimate(event, options.method, *sizes, rng=whole(options.seed, "--seed", 0))
    if not options.json:
        text = result.summary(level).text()
        return text if bracket is None else f"{text}\nWith certainty, {bracket}"
    found = result.to_dict(level)
    if bracket is not None:
        found["log_bounds"] = plain([bracket.log_lower, bracket.log_upper])
    return json.dumps(found)
