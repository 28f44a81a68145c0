"""The term that users hold: one expression or a vector, with Python's and NumPy's verbs."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from scipy import sparse

from elmcvx.arguments import floats
from elmcvx.arrays import Name
from elmcvx.display import mathematics
from elmcvx.display.mathematics import LATEX, TEXT, Style
from elmcvx.errors import ConstraintError
from elmcvx.knowledge.constraints import REFLECTED, Constraint, Rows, Sense, Unbounded, compare
from elmcvx.knowledge.expressions import (
    Expression,
    Operation,
    Slot,
    call,
    keys_of,
    minus,
    not_too_deep,
    number,
)
from elmcvx.knowledge.families import Member, namings_of_densities
from elmcvx.knowledge.forms import LinearForm, MeanOf
from elmcvx.knowledge.raw import linear_forms, model_of
from elmcvx.knowledge.writing import distinctly, written
from elmcvx.labels import by_entry, labels_of


class NotCvxpy(ConstraintError, AttributeError):
    """A term was used as if it were a CVXPY expression."""


def as_entries(operand: Any) -> Any:
    """Return any operand as an object array of expressions, of the operand's own shape."""
    if isinstance(operand, Term):
        found = np.fromiter(operand._entries, object)
        return found if operand._is_vector else found.reshape(())
    if isinstance(operand, cp.Expression):
        if operand.variables():
            return np.fromiter(_in_unknowns(operand), object).reshape(operand.shape, order="F")
        slots = (Slot(operand, index) for index in np.ndindex(operand.shape))
        return np.fromiter(slots, object).reshape(operand.shape)
    if isinstance(operand, list | tuple) and any(
        isinstance(e, Term | cp.Expression) for e in operand
    ):
        items = [as_entries(item) for item in operand]
        if any(item.ndim for item in items):
            raise ConstraintError("A list of terms must be flat. Join vectors with np.hstack.")
        return np.fromiter((item.item() for item in items), object)
    values = floats(operand, "An operand") if np.ndim(operand) else np.array(operand, object)
    return np.fromiter(map(number, values.ravel().tolist()), object).reshape(values.shape)


def _in_unknowns(expression: Any) -> list[LinearForm]:
    """Return the entries of an expression in the unknowns of some weights or means."""
    if model_of(expression) or expression.parameters() or not expression.is_affine():
        raise ConstraintError(
            f"{expression} has a CVXPY variable. A term takes only what is affine in unknowns of "
            "your own, with no parameter. Write the whole constraint in CVXPY, on model.log_ell."
        )
    return linear_forms([expression], None)[0]


def term_of(entries: Iterable[Expression], is_vector: bool) -> "Term":
    return (Vector if is_vector else Term)(tuple(entries))


def namings_of(entries: Iterable[Expression]) -> list[tuple[Name, ...]]:
    """Return each way to tell a vector's entries apart: by density, or by the column of a mean."""
    keys = [keys_of(entry) for entry in entries]
    densities = [{key.density if isinstance(key, MeanOf) else key for key in own} for own in keys]
    columns = [{key.column for key in own if isinstance(key, MeanOf)} - {None} for own in keys]
    found = namings_of_densities(_own_labels(densities))
    # A derivative along a family has several of its densities in each entry, and an entry for each.
    families = {name.family for own in densities for name in own if isinstance(name, Member)}
    if not found and [*map(len, families)] == [len(keys)]:
        found = namings_of_densities(families.pop().members)
    return found + [names for names in [_own_labels(columns)] if names]


def _own_labels(labels: list[set[Name]]) -> tuple[Name, ...]:
    """Return each entry's one label that not all share, or nothing if they have no such labels."""
    shared = set.intersection(*labels) if len(labels) > 1 else set()
    own = [names - shared or shared for names in labels]
    is_telling = all(len(names) == 1 for names in own) and len(set.union(*own)) == len(own)
    return tuple(name for (name,) in own) if is_telling else ()


def align_operand(operand: Any, term: Any, what: str = "An operand", axis: int = 0) -> Any:
    """Return an operand with its labels, if it has any, in the order of a vector term's entries."""
    if labels_of(operand, axis) is None:
        return operand
    return by_entry(operand, namings_of(np.ravel(as_entries(term))), what, axis)


def _is_vector_of_terms(operand: Any) -> bool:
    if isinstance(operand, list | tuple):
        return bool(operand) and all(isinstance(item, Term) for item in operand)
    return isinstance(operand, Vector)


def broadcast(*operands: Any) -> tuple[list[tuple[Expression, ...]], bool]:
    """Return the operands entry by entry, and whether any is a vector."""
    if all(type(o) in (int, float, Term) for o in operands):
        return [tuple(o._entries[0] if type(o) is Term else number(o) for o in operands)], False
    if vectors := [*filter(_is_vector_of_terms, operands)]:
        operands = tuple(align_operand(operand, vectors[0]) for operand in operands)
    arrays = [as_entries(operand) for operand in operands]
    lengths = [len(array) for array in arrays if array.ndim]
    if len(set(lengths)) > 1 or any(array.ndim > 1 for array in arrays) or 0 in lengths:
        raise ConstraintError(f"A vector of {lengths[0]} needs one number, or one for each.")
    columns = (
        array.tolist() if array.ndim else [array.item()] * max([1, *lengths]) for array in arrays
    )
    return [*zip(*columns)], bool(lengths)


def _each(function: Callable[..., Expression], *operands: Any) -> "Term":
    entries, is_vector = broadcast(*operands)
    return term_of((function(*entry) for entry in entries), is_vector)


def _apply(operation: Operation, *operands: Any) -> "Term":
    return _each(lambda *entry: call(operation, *entry), *operands)


@not_too_deep()
def _compare(left: Any, sense: Sense, right: Any) -> Constraint:
    if not isinstance(left, Term):  # As Python does for its own numbers, put the term first.
        return _compare(right, REFLECTED[sense], left)
    right = align_operand(right, left) if left._is_vector else right
    right, is_idle = _without_infinities(right, sense)
    entries, is_vector = broadcast(left, right)
    rows = tuple(
        Unbounded(a, sense) if idle else compare(a, sense, b)
        for (a, b), idle in zip(entries, np.broadcast_to(is_idle, len(entries)))
    )
    return Rows(rows) if is_vector else rows[0]


def _without_infinities(bounds: Any, sense: Sense) -> tuple[Any, Any]:
    """Return the bounds with 0 for each infinite one that always holds, and which they are."""
    items = bounds if isinstance(bounds, list | tuple) else [bounds]
    if sense == "==" or any(isinstance(item, Term | cp.Expression) for item in items):
        return bounds, False
    is_idle = np.asarray(bounds, object) == (np.inf if sense == "<=" else -np.inf)
    return (np.where(is_idle, 0.0, bounds), is_idle) if np.any(is_idle) else (bounds, False)


def _matmul(left: Any, right: Any) -> "Term":
    """Return a matrix, or a vector, times a vector of terms; or the same the other way round."""
    vector, other = (right, left) if isinstance(right, Term) else (left, right)
    is_table = labels_of(other, 1) is not None or len(getattr(other, "shape", ())) == 2
    other = align_operand(other, vector, "The matrix", int(is_table and vector is right))
    other = other.toarray() if sparse.issparse(other) else other
    is_plain = not isinstance(other, Term | cp.Expression)
    matrix = floats(other, "The matrix") if is_plain else as_entries(other)
    matrix = matrix if vector is right else matrix.T
    size = len(vector._entries)
    if not (
        vector._is_vector and matrix.ndim in (1, 2) and matrix.size and matrix.shape[-1] == size
    ):
        raise ConstraintError(f"Shape {matrix.shape} cannot multiply a vector of {size}.")

    def combined(row: Any) -> Expression:
        factors = ((k, number(row[k])) for k in np.flatnonzero(row)) if is_plain else enumerate(row)
        return call("add", *(call("mul", factor, vector._entries[k]) for k, factor in factors))

    return term_of(map(combined, np.atleast_2d(matrix)), is_vector=matrix.ndim == 2)


def _diff(term: Any, n: int = 1) -> "Term":
    if n >= len(term):
        raise ConstraintError(f"A vector of {len(term)} has no differences of order {n}.")
    return _diff(term[1:] - term[:-1], n - 1) if n else term


def _gradient(term: "Term", *spacing: Any, edge_order: Any = 1, axis: Any = None) -> "Term":
    """Return NumPy's differences, which are linear in the entries."""
    try:
        weights = np.gradient(np.eye(len(term)), *spacing, axis=0, edge_order=edge_order)
    except (TypeError, ValueError) as error:
        raise ConstraintError(
            f"np.gradient cannot take this vector and spacing: {error}"
        ) from error
    return _matmul(weights, term)


def _cumsum(term: "Term") -> "Term":
    return Vector(tuple(call("add", *term._entries[: k + 1]) for k in range(len(term))))


def _concatenate(parts: Any) -> "Term":
    return Vector(tuple(entry for part in parts for entry in np.ravel(as_entries(part))))


_NUMPY: dict[Any, Callable[..., Any]] = {
    np.add: lambda a, b: _apply("add", a, b),
    np.subtract: lambda a, b: _each(minus, a, b),
    np.multiply: lambda a, b: _apply("mul", a, b),
    np.divide: lambda a, b: _apply("div", a, b),
    np.power: lambda a, b: _apply("pow", a, b),
    np.matmul: _matmul,
    np.dot: _matmul,
    np.equal: lambda a, b: _compare(a, "==", b),
    np.less_equal: lambda a, b: _compare(a, "<=", b),
    np.greater_equal: lambda a, b: _compare(a, ">=", b),
    np.less: lambda a, b: Term.__lt__(a, b),
    np.greater: lambda a, b: Term.__gt__(a, b),
    np.negative: lambda a: -a,
    np.log: lambda a: _apply("log", a),
    np.log10: lambda a: _apply("log", a) / np.log(10),
    np.exp: lambda a: _apply("exp", a),
    np.sqrt: lambda a: a**0.5,
    np.square: lambda a: a**2,
    np.absolute: abs,
    np.sum: lambda a, axis=None: a.sum(),
    np.mean: lambda a, axis=None: a.sum() / len(a._entries),
    np.diff: _diff,
    np.gradient: _gradient,
    np.cumsum: _cumsum,
    np.concatenate: _concatenate,
    np.hstack: _concatenate,
    np.linalg.norm: lambda a: (a**2).sum() ** 0.5,
}
"""The functions of NumPy that take a term."""


class Term:
    """A smooth function of constants and means, or a vector of them.

    Build one from ``ell``, ``log_ell`` and ``mean`` with ``+ - * / ** @``, and NumPy's ``log``,
    ``exp``, ``sqrt``, ``abs``, ``sum``, ``diff`` and ``gradient``. Compare it for a constraint, or
    give it to ``measured`` or ``Fit.estimate``.
    """

    _is_vector = False
    __pandas_priority__ = 5_000  # Above a frame's, so that pandas gives way.

    def __init__(self, entries: tuple[Expression, ...]) -> None:
        self._entries = entries

    def __add__(self, other: Any) -> "Term":
        return _apply("add", self, other)

    def __radd__(self, other: Any) -> "Term":
        return _apply("add", other, self)

    def __sub__(self, other: Any) -> "Term":
        return _each(minus, self, other)

    def __rsub__(self, other: Any) -> "Term":
        return _each(minus, other, self)

    def __mul__(self, other: Any) -> "Term":
        return _apply("mul", self, other)

    def __rmul__(self, other: Any) -> "Term":
        return _apply("mul", other, self)

    def __truediv__(self, other: Any) -> "Term":
        return _apply("div", self, other)

    def __rtruediv__(self, other: Any) -> "Term":
        return _apply("div", other, self)

    def __pow__(self, other: Any) -> "Term":
        return _apply("pow", self, other)

    def __rpow__(self, other: Any) -> "Term":
        return _apply("pow", other, self)

    def __matmul__(self, other: Any) -> "Term":
        return _matmul(self, other)

    def __rmatmul__(self, other: Any) -> "Term":
        return _matmul(other, self)

    def __neg__(self) -> "Term":
        return _apply("mul", -1.0, self)

    def __abs__(self) -> "Term":
        return _apply("abs", self)

    def sum(self) -> "Term":
        """Return the sum of a vector's entries."""
        return Term((call("add", *self._entries),))

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return _compare(self, "==", other)

    def __le__(self, other: Any) -> Constraint:
        return _compare(self, "<=", other)

    def __ge__(self, other: Any) -> Constraint:
        return _compare(self, ">=", other)

    def __lt__(self, other: Any) -> NoReturn:
        raise ConstraintError(f"An optimum may lie on its bound, so write <=: {self <= other}.")

    def __gt__(self, other: Any) -> NoReturn:
        raise ConstraintError(f"An optimum may lie on its bound, so write >=: {self >= other}.")

    def __ne__(self, other: Any) -> NoReturn:
        raise ConstraintError("!= is not a convex constraint; write ==, <= or >=.")

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        return self.__array_function__(
            ufunc if method == "__call__" else None, (), operands, options
        )

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> Any:
        if function not in _NUMPY or "out" in options:
            raise ConstraintError(
                f"NumPy's {getattr(function, '__name__', 'reduction')} does not take a term. Write "
                "it with + - * / **, and NumPy's log, exp, sqrt, abs, sum and diff."
            )
        return _NUMPY[function](*operands, **options)

    def __len__(self) -> int:
        if not self._is_vector:
            raise TypeError(f"{self} is not a vector. For one, give a list of names.")
        return len(self._entries)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Term"]:
        return iter([Term((entry,)) for entry in self._entries[: len(self)]])

    @property
    def value(self) -> NoReturn:
        raise NotCvxpy(f"{self} belongs to no model, so it has no value. Ask fit.estimate(term).")

    def __float__(self) -> NoReturn:  # CVXPY asks this of whatever is none of its expressions.
        raise ConstraintError(
            f"{self} is a term, and not a number. CVXPY's own functions "
            "take model.log_ell, as in cp.norm(model.log_ell) <= 1. A parameter goes on the right "
            "of a term, as in ell('a') * cap <= 1, and so does an unknown."
        )

    @not_too_deep()
    def _written(self, style: Style) -> str:
        entries = distinctly(self._entries)
        if not self._is_vector:
            return written(entries[0], style)
        return mathematics.listed(entries, lambda entry: written(entry, style), style)

    def __repr__(self) -> str:
        return self._written(TEXT)

    __str__ = __repr__

    def _repr_latex_(self) -> str:
        return f"${self._written(LATEX)}$"


class Vector(Term):
    """A vector of terms. Only this can be indexed, so NumPy takes no scalar for a sequence."""

    _is_vector = True

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        # pandas asks this in its own @, and would then pair the entries by their places.
        raise ConstraintError(
            f"{self} is a vector of terms, and not an array. Put a Series, a frame, a sparse "
            "matrix or a parameter on the right of it, as in log_ell(names) @ weights. CVXPY's "
            "own functions take model.log_ell, as in cp.norm(model.log_ell) <= 1."
        )

    def __getitem__(self, key: Any) -> Term:
        rows = np.arange(len(self))[key]
        return term_of((self._entries[k] for k in np.ravel(rows)), is_vector=rows.ndim > 0)
