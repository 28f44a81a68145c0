"""An expression as mathematics, in either of the styles of ``display``."""

from dataclasses import replace

from elmcvx.arrays import Name
from elmcvx.display import mathematics
from elmcvx.display.mathematics import Style
from elmcvx.knowledge.algebra import as_ratio
from elmcvx.knowledge.expressions import Expression, Slot, constant_of, leaves, map_leaves
from elmcvx.knowledge.forms import ONE, LinearForm, MeanOf

SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def written(expression: Expression, style: Style) -> str:
    if isinstance(expression, LinearForm):
        return mathematics.log_sum(expression, style)
    if isinstance(expression, Slot):
        index = str([*expression.index]) if expression.index else ""
        return style.name(" ".join(str(expression.source).split()) + index)
    if ratio := as_ratio(expression):
        top, bottom = (mathematics.signed_sum(part, style) for part in (ratio.top, ratio.bottom))
        return top if ratio.bottom == ONE else mathematics.applied("div", [top, bottom], style)
    texts = [written(operand, style) for operand in expression.operands]
    if expression.operation == "mul" and constant_of(expression.operands[0]) == -1:
        return mathematics.applied("neg", texts[1:], style)
    if expression.operation == "pow" and constant_of(expression.operands[1]) == 0.5:
        return mathematics.applied("sqrt", texts[:1], style)
    return mathematics.applied(expression.operation, texts, style)


def distinctly(expressions: tuple[Expression, ...]) -> tuple[Expression, ...]:
    """Return the expressions with a subscript on any symbol that stands for several arrays."""
    forms = (leaf for e in expressions for leaf in leaves(e) if isinstance(leaf, LinearForm))
    sharing: dict[str, dict[MeanOf, int]] = {}
    for key in (key for form in forms for key, _ in form.terms if isinstance(key, MeanOf)):
        own = sharing.setdefault(key.symbol, {})
        own.setdefault(replace(key, density=None), len(own) + 1)
    if all(len(own) == 1 for own in sharing.values()):
        return expressions

    def renamed(key: Name) -> Name:
        if not isinstance(key, MeanOf) or len(own := sharing[key.symbol]) == 1:
            return key
        subscript = str(own[replace(key, density=None)]).translate(SUBSCRIPTS)
        return replace(key, symbol=key.symbol + subscript)

    def change(leaf: LinearForm | Slot) -> Expression:
        if isinstance(leaf, Slot):
            return leaf
        return replace(leaf, terms=tuple((renamed(key), size) for key, size in leaf.terms))

    return tuple(map_leaves(expression, change) for expression in expressions)
