"""Reading a distribution such as ``lomax(3, scale=4)`` without evaluating any code."""

import ast
from typing import Any

from scipy import stats

from elmcvx.arguments import real, suggestion
from elmcvx.errors import InputError


def parse_marginal(text: str) -> Any:
    """Return the frozen ``scipy.stats`` distribution that ``text`` names."""
    try:
        node = ast.parse(text.strip(), mode="eval").body
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name = ast.unparse(call.func).removeprefix("scipy.").removeprefix("stats.")
        values = [ast.literal_eval(value) for value in call.args]
        named = {str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError):
        raise InputError(
            f"Cannot read the distribution {text!r}. Write a scipy.stats name with numbers, in "
            "quotes: 'weibull_min(0.9)' or 'lomax(3, scale=4)'."
        ) from None
    family = getattr(stats, name, None)
    if not isinstance(family, kinds := stats.rv_continuous | stats.rv_discrete):
        known = [key for key, value in vars(stats).items() if isinstance(value, kinds)]
        raise InputError(f"scipy.stats has no family {name!r}. {suggestion(name, known)}")
    for value in (*values, *named.values()):
        real(value, f"Each parameter of {name}")
    try:
        return family(*values, **named)
    except TypeError:
        shapes = f"{family.shapes}, " if family.shapes else ""
        scale = ", scale=1" * isinstance(family, stats.rv_continuous)
        raise InputError(f"{text!r} does not match {name}({shapes}loc=0{scale}).") from None
