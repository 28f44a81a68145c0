"""Reading a distribution such as ``lomax(3, scale=4)`` without evaluating any code."""

import ast
from typing import Any

from scipy import stats

from elmcvx.arguments import real
from elmcvx.errors import InputError, quietly
from elmcvx.labels import suggestion
from elmcvx.samplers.laws.layers import layer


def _plain(number: float) -> float:
    return int(number) if number.is_integer() and abs(number) < 2**31 else number


def parse_marginal(text: str) -> Any:
    """Return the frozen ``scipy.stats`` distribution, or the layer of one, that ``text`` names."""
    try:
        with quietly():  # Python's parser warns of odd literals.
            node = ast.parse(text.strip(), mode="eval").body
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name = ast.unparse(call.func).removeprefix("scipy.").removeprefix("stats.")
        is_layer = name in ("layer", "elm.layer")
        loss = ast.unparse(call.args[0]) if is_layer else ""
        values = [ast.literal_eval(value) for value in call.args[is_layer:]]
        named = {str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
    except (
        IndexError,
        MemoryError,
        OverflowError,
        RecursionError,
        SyntaxError,
        TypeError,
        ValueError,
    ):
        raise InputError(
            f"Cannot read the distribution {text!r}. Write a scipy.stats name with numbers, in "
            "quotes: 'weibull_min(0.9)' or 'layer(lomax(3, scale=4), deductible=2, limit=20)'."
        ) from None
    if is_layer:
        try:
            return layer(parse_marginal(loss), *values, **named)
        except TypeError:
            raise InputError(f"{text!r} does not match layer(loss, deductible, limit).") from None
    family = getattr(stats, name, None)
    if not isinstance(family, kinds := stats.rv_continuous | stats.rv_discrete):
        known = [key for key, value in vars(stats).items() if isinstance(value, kinds)]
        raise InputError(f"scipy.stats has no family {name!r}. {suggestion(name, known)}")
    values = [real(value, f"Each parameter of {name}") for value in values]
    named = {key: real(value, f"Each parameter of {name}") for key, value in named.items()}
    # SciPy's counts must be integers, but one beyond 64 bits would become an object.
    values = [*map(_plain, values)]
    named = {key: _plain(value) for key, value in named.items()}
    try:
        with quietly():
            return family(*values, **named)
    except (IndexError, TypeError, ValueError):
        shapes = f"{family.shapes}, " if family.shapes else ""
        scale = ", scale=1" * isinstance(family, stats.rv_continuous)
        raise InputError(f"{text!r} does not match {name}({shapes}loc=0{scale}).") from None
