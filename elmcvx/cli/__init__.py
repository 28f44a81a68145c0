"""The ``elmcvx`` command. It exits with 2 on bad input and 1 if a run fails."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from elmcvx import __version__
from elmcvx.cli import quantile, reproduce, tail
from elmcvx.cli.numbers import joined
from elmcvx.errors import ElmError, ElmWarning, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="elmcvx", description="Rare-event probabilities by Empirical Likelihood Maximization."
    )
    parser.add_argument("--version", action="version", version=f"elmcvx {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    tail.add_to(commands)
    quantile.add_to(commands)
    reproduce.add_to(commands)
    options = parser.parse_args(joined(sys.argv[1:] if arguments is None else arguments))
    if hasattr(sys.stdout, "reconfigure"):  # Not every terminal can show ≥ or γ.
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ElmWarning)  # The output lists them.
            print(options.run(options), flush=True)
    except (ElmError, MemoryError) as error:
        print(f"elmcvx: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("elmcvx: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
