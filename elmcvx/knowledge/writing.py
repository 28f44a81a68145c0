"""An expression as mathematics, in either of the styles of ``display``."""

from elmcvx.display import mathematics
from elmcvx.display.mathematics import Style
from elmcvx.knowledge.algebra import as_ratio
from elmcvx.knowledge.expressions import Expression, Slot, constant_of
from elmcvx.knowledge.forms import ONE, LinearForm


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
