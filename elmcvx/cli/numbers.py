"""Numbers as people type them."""

import argparse
import re
from collections.abc import Sequence


def number(text: str) -> float:
    if "," in text:
        raise argparse.ArgumentTypeError(
            f"the comma in {text!r} could mark thousands or decimals; write 1000 or 1.5"
        )
    return float(text.replace("\N{MINUS SIGN}", "-"))


def joined(arguments: Sequence[str]) -> list[str]:
    """Tie a value such as -1e-3 to its flag, since argparse would take it for another flag."""
    found: list[str] = []
    for word in arguments:
        negative = re.match(r"-(\.?\d|inf)", word)
        if negative and found and re.fullmatch(r"--?[a-z][a-z-]*", found[-1]):
            found[-1] += f"={word}"
        else:
            found.append(word)
    return found
