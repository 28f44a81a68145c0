"""Constraints and problems as mathematics, in plain text and in LaTeX."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar, runtime_checkable

from elmcvx.display.numbers import from_log

T = TypeVar("T")
# Special characters are set in math mode, because MathJax does not expand escapes inside \text.
_SPECIAL = {c: "\\" + c for c in "_%&#${}"} | {
    "\\": r"\backslash ",
    "^": r"{\wedge}",
    "~": r"{\sim}",
    "<": r"{\lt}",
    ">": r"{\gt}",
}


def latex_text(words: object) -> str:
    """Return math-mode LaTeX that shows ``words`` literally."""
    pieces = re.split(r"([_%&#${}\\^~<>])", re.sub(r"\s", " ", str(words)))
    return "".join(_SPECIAL.get(piece, rf"\text{{{piece}}}") for piece in pieces if piece)


def _latex_number(digits: str) -> str:
    mantissa, _, exponent = digits.partition("e")
    if not exponent:
        return mantissa
    return ("" if mantissa == "1" else rf"{mantissa}\times ") + f"10^{{{int(exponent)}}}"


@dataclass(frozen=True)
class Style:
    """How one medium writes each symbol. The strings are templates for ``%``."""

    name: Callable[[object], str]
    number: Callable[[str], str]
    ell: str
    log: str
    z: str
    share: str
    times: str
    power: str
    fraction: Callable[[str, list[str]], str]
    senses: dict[str, str]
    homogeneous: str
    mean: str
    measured: str
    brackets: str
    listed: str
    dots: str
    functions: dict[str, str]


TEXT = Style(
    name=str,
    number=str,
    ell="ℓ[%s]",
    log="log %s",
    z="z[%s]",
    share="λ[%s]",
    times="·",
    power="%s^%s",
    fraction=lambda top, below: ("%s/(%s)" if below[1:] else "%s/%s") % (top, "·".join(below)),
    senses={"==": "=", "<=": "≤", ">=": "≥"},
    homogeneous="λ·z = 0",
    mean="E[%s | %s]",
    measured="%s ± %s",
    brackets="(%s)",
    listed="[%s]",
    dots="…",
    functions={"exp": "exp(%s)", "log": "log(%s)", "abs": "|%s|", "sqrt": "√(%s)"},
)
LATEX = Style(
    name=latex_text,
    number=_latex_number,
    ell=r"\ell_{%s}",
    log=r"\log %s",
    z="z_{%s}",
    share=r"\lambda_{%s}",
    times=r"\,",
    power="%s^{%s}",
    fraction=lambda top, below: rf"\frac{{{top}}}{{{' '.join(below)}}}",
    senses={"==": "=", "<=": r"\le", ">=": r"\ge"},
    homogeneous=r"\lambda \cdot z = 0",
    mean=r"\mathbb{E}[%s \mid %s]",
    measured=r"%s \pm %s",
    brackets=r"\left(%s\right)",
    listed=r"\left[%s\right]",
    dots=r"\dots",
    functions={
        "exp": r"\exp\left(%s\right)",
        "log": r"\log\left(%s\right)",
        "abs": r"\left|%s\right|",
        "sqrt": r"\sqrt{%s}",
    },
)
MOST_LISTED = 4


@runtime_checkable
class MeanKey(Protocol):
    """The key of a mean in a form."""

    @property
    def symbol(self) -> str: ...

    @property
    def density(self) -> object: ...


@runtime_checkable
class VariableKey(Protocol):
    """The key of an entry of a CVXPY variable."""

    @property
    def symbol(self) -> str: ...


class Form(Protocol):
    """``constant`` + Σ coefficient · log ℓ[name], over the pairs in ``terms``."""

    @property
    def terms(self) -> Sequence[tuple[object, float]]: ...

    @property
    def constant(self) -> float: ...


@runtime_checkable
class Written(Protocol):
    """A constraint that can write itself."""

    @property
    def label(self) -> str | None: ...

    def in_ell(self, style: Style) -> str: ...

    def in_z(self, style: Style) -> str: ...


def product(form: Form, style: Style) -> str:
    """Write exp(form) as a product of powers of ℓ."""

    def factor(name: object, power: float) -> str:
        symbol = style.ell % style.name(name)
        return symbol if power == 1 else style.power % (symbol, f"{power:.6g}")

    above = [factor(name, power) for name, power in form.terms if power > 0]
    below = [factor(name, -power) for name, power in form.terms if power < 0]
    if form.constant or not above:
        above.insert(0, style.number(from_log(form.constant, 6)))
    top = style.times.join(above)
    return style.fraction(top, below) if below else top


def log_sum(form: Form, style: Style) -> str:
    """Write the form as a sum of logs of ℓ."""

    def symbol(key: object) -> str:
        if isinstance(key, MeanKey):
            return style.mean % (style.name(key.symbol), style.name(key.density))
        if isinstance(key, VariableKey):
            return style.name(key.symbol)
        return style.log % (style.ell % style.name(key))

    terms = [(symbol(key), size) for key, size in form.terms]
    return _sum([*terms, ("", form.constant)], style)


def signed_sum(terms: Sequence[tuple[float, Form]], style: Style) -> str:
    """Write Σ sign · exp(form), with the middle of a long sum left out."""
    written = [(product(form, style), sign) for sign, form in terms]
    if len(written) > MOST_LISTED + 2:
        written = [*written[:2], (style.dots, 1.0), written[-1]]
    return _sum(written, style)


def listed(items: Sequence[T], write: Callable[[T], str], style: Style) -> str:
    """Write a vector, with the middle of a long one left out."""
    if len(items) <= MOST_LISTED:
        return style.listed % ", ".join(map(write, items))
    count = style.name(f" ({len(items)} rows)")
    return style.listed % ", ".join([write(items[0]), style.dots, write(items[-1])]) + count


def applied(operation: str, operands: Sequence[str], style: Style) -> str:
    """Write an operation on operands that are written already."""
    if operation == "add":
        return " + ".join(operands).replace(" + -", " - ")
    if operation in style.functions:
        return style.functions[operation] % operands[0]
    a, b = (_grouped(text, " [-+] ", style) for text in (operands[0], operands[-1]))
    if operation == "neg":
        return f"-{a}"
    if operation == "pow":
        return style.power % (_grouped(operands[0], r"[-+·/^]|log|\\,|\\frac", style), b)
    if operation == "div" and style is LATEX:
        return style.fraction(operands[0], [operands[1]])
    if operation == "div":
        return style.fraction(a, [_grouped(operands[1], " [-+] |[·/]", style)])
    return a + style.times + b


def _grouped(text: str, loose: str, style: Style) -> str:
    return style.brackets % text if re.search(loose, text) else text


def relation_in_z(form: Form, sense: str, style: Style) -> str:
    """Write ``form sense 0`` with log ℓ replaced by log λ − z + c."""
    total = round(sum(size for _, size in form.terms), 12)
    left = [(style.z % style.name(name), -size) for name, size in form.terms]
    right = [(style.log % (style.share % style.name(name)), -size) for name, size in form.terms]
    sides = [("c", total), *left], [*right, ("", -form.constant)]
    return f" {style.senses[sense]} ".join(_sum(side, style) for side in sides)


def _sum(terms: list[tuple[str, float]], style: Style) -> str:
    written = ""
    for symbol, size in terms:
        if size:
            number = [] if symbol and abs(size) == 1 else [style.number(f"{abs(size):.7g}")]
            sign = (" - " if size < 0 else " + ") if written else ("-" if size < 0 else "")
            written += sign + style.times.join(number + [symbol] * bool(symbol))
    return written or "0"


def _cells(item: object, style: Style, has_z: bool = True) -> list[str]:
    """Return a constraint in ℓ, in z, and its label. A raw CVXPY one is shown as it prints."""
    if not isinstance(item, Written):
        return [style.name(item), "", ""]
    in_ell, in_z = item.in_ell(style), item.in_z(style)
    arrow = r"\iff " if style is LATEX else "⇔  "
    label = style.name(f"({item.label})") if item.label else ""
    return [in_ell, arrow + in_z if has_z and in_z != in_ell else "", label]


def constraint(item: Written) -> str:
    """Return LaTeX for one constraint, in both ℓ and z."""
    return r"$\displaystyle " + r" \quad ".join(filter(None, _cells(item, LATEX))) + "$"


@dataclass(frozen=True, repr=False)
class Shown:
    """A model, the constraints in its convex problem, and those applied ``afterwards``.

    For a network, ``parts`` says how many samples it joins. ``unknowns`` names any variables in the
    weights.
    """

    names: Sequence[object]
    counts: Sequence[int]
    constraints: Sequence[object]
    afterwards: Sequence[object] = ()
    parts: int = 0
    unknowns: Sequence[str] = ()

    @property
    def _joining(self) -> str:
        return f"summed over {self.parts} parts, which are weighed by their covariances"

    def _draws(self, style: Style, template: str) -> list[str]:
        listed = [template % (style.name(a), n) for a, n in zip(self.names, self.counts)]
        return listed if len(listed) <= 5 else [*listed[:3], style.name("…"), listed[-1]]

    def __repr__(self) -> str:
        rows = [_cells(item, TEXT) for item in self.constraints]
        rows += [_cells(item, TEXT, has_z=False) for item in self.afterwards]
        leads = {0: "subject to", len(self.constraints): "then apply"}
        width = max((len(row[0]) for row in rows), default=0)
        lines = ["minimise    (Σ_j log Σ_t w_t(X_j) exp(z_t) - Σ_t n_t z_t) / n"]
        if self.unknowns:
            lines[0] = lines[0].replace(") / n", " - Σ_j log w_t(j)(X_j)) / n")
            lines.append(f"over        z and {', '.join(self.unknowns)}, in which log w is affine")
        lines += [f"{'':12}{self._joining}"] * bool(self.parts)
        for k, (first, *rest) in enumerate(rows):
            lead = leads.get(k, "")
            lines.append(f"{lead:12}{first:{width}}  {'  '.join(filter(None, rest))}".rstrip())
        lines.append(f"where       log ℓ = log λ - z + c,  λ_t = n_t / n,  n = {sum(self.counts)}")
        return "\n".join([*lines, " " * 12 + ",  ".join(self._draws(TEXT, "n[%s] = %d"))])

    def _repr_latex_(self) -> str:
        lines = [
            r"\text{minimise}\quad & \frac1n \sum_{j=1}^{n} \log \sum_t w_t(X_j)\, e^{z_t}"
            r" - \sum_t \lambda_t z_t"
        ]
        if self.unknowns:
            lines[0] += r" - \frac1n \sum_{j=1}^{n} \log w_{t(j)}(X_j)"
            named = latex_text(f" and {', '.join(self.unknowns)}, in which log w is affine")
            lines.append(rf"\text{{over}}\quad & z {named}")
        lines += [f"& {latex_text(self._joining)}"] * bool(self.parts)
        for lead, items in (("subject to", self.constraints), ("then apply", self.afterwards)):
            if rows := [r" & ".join(_cells(item, LATEX, lead == "subject to")) for item in items]:
                table = r"\begin{array}[t]{lll}" + r" \\ ".join(rows) + r"\end{array}"
                lines.append(rf"\text{{{lead}}}\quad & " + table)
        lines.append(
            r"\text{where}\quad & \log \ell_t = \log \lambda_t - z_t + c, \quad "
            rf"\lambda_t = n_t / n, \quad n = {sum(self.counts)}"
        )
        lines.append("& " + r", \quad ".join(self._draws(LATEX, "n_{%s} = %d")))
        return r"$\displaystyle \begin{aligned}" + r" \\[4pt] ".join(lines) + r"\end{aligned}$"
