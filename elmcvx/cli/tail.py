"""``elmcvx tail``: the probability that a sum exceeds a threshold."""

import argparse
import json
from typing import Any

from elmcvx.arguments import fraction
from elmcvx.cli import sums
from elmcvx.cli.numbers import number
from elmcvx.display.plain import plain
from elmcvx.rare.events.bounds import bounds
from elmcvx.rare.running.estimate import estimate
from elmcvx.rare.running.methods import METHODS

TAIL_EXAMPLES = """\
examples:
  elmcvx tail "weibull_min(0.9)" --terms 10 --gamma 90
  elmcvx tail "lognorm(1.5)" "lomax(3, scale=4)" --gamma 2000 --rel-error 1e-4 --json
  elmcvx tail "lognorm(1)" --terms 10 --gamma 1000 --correlation 0.5
  elmcvx tail "lognorm(2)" --count "poisson(100)" --gamma 6000
"""


def _method(text: str) -> str:
    return {name.lower(): name for name in METHODS}.get(text.lower(), text)


def add_to(commands: Any) -> None:
    parser = sums.command(commands, "tail", "P(X1 + ... + Xd >= gamma)", TAIL_EXAMPLES)
    add = parser.add_argument
    methods = f"one of {', '.join(METHODS)} (default auto)"
    add("-g", "--gamma", type=number, required=True, help="the threshold")
    add("-m", "--method", type=_method, default="auto", help=methods)
    add("--bounds", action="store_true", help="also give bounds that hold with certainty")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> str:
    level = fraction(options.level, "--level")
    event = sums.event_of(options, options.gamma)
    bracket = bounds(event) if options.bounds else None
    result = estimate(event, options.method, **sums.sizes_of(options))
    if not options.json:
        text = result.summary(level).text()
        return text if bracket is None else f"{text}\nWith certainty, {bracket}"
    found = result.to_dict(level)
    if bracket is not None:
        found["log_bounds"] = plain([bracket.log_lower, bracket.log_upper])
    return json.dumps(found)
