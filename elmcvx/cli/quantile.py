"""``elmcvx quantile``: the threshold that a sum exceeds with a given probability."""

import argparse
import json
import sys
from typing import Any

from elmcvx.arguments import fraction
from elmcvx.cli import sums
from elmcvx.cli.numbers import number
from elmcvx.rare.running.quantile import quantile

QUANTILE_EXAMPLES = """\
examples:
  elmcvx quantile "lognorm(2)" --count "poisson(100)" --probability 1e-3
  elmcvx quantile "t(3)" --terms 10 --correlation 0.5 --dof 3 -p 1e-6 --json
"""


def add_to(commands: Any) -> None:
    what = "the gamma that X1 + ... + Xd exceeds with a probability, and the shortfall"
    parser = sums.command(commands, "quantile", what, QUANTILE_EXAMPLES)
    parser.add_argument("-p", "--probability", type=number, required=True, help="that of the tail")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> str:
    level = fraction(options.level, "--level")
    event = sums.event_of(options, None)
    found = quantile(event, options.probability, **sums.sizes_of(options))
    if options.probability > 0.5:
        hint = f"did you mean {1 - options.probability:g}?"
        print(f"elmcvx: note: the probability is that of the tail: {hint}", file=sys.stderr)
    return json.dumps(found.to_dict(level)) if options.json else found.summary(level).text()
