"""A CVXPY expression multiplied through until its terms are near 1.

A solver's tolerances are absolute, so exp(x) ≤ 1e-12 would hold at exp(x) = 1e-9. The same
constraint as exp(x + 27.6) ≤ 1 holds in relative terms at any scale. The factor is carried down
through every atom that is homogeneous, in logs, until an exponential or a constant absorbs it.
"""

from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.knowledge.cvxpy_internals import (
    AddExpression,
    DivExpression,
    Elementwise,
    MulExpression,
    NegExpression,
)


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, float)


@np.errstate(all="ignore")
def rescaled(expression: Any) -> tuple[Any, Array]:
    """Return the expression times a positive factor for each entry, and the factors' logs."""
    sizes = _log_size(expression, constants=False)
    sizes = np.where(np.isfinite(sizes), sizes, _log_size(expression, constants=True))
    logs = np.broadcast_to(np.where(np.isfinite(sizes), -sizes, 0.0), expression.shape)
    return (_times(expression, logs) if logs.any() else expression), logs


def _coefficient(e: Any) -> tuple[Array, Any] | None:
    """Return (k, rest) if ``e`` is a constant k multiplied, in any sense, by the rest."""
    if isinstance(e, DivExpression) and e.args[1].is_constant():
        return 1 / dense(e.args[1].value), e.args[0]
    for constant, rest in (e.args, e.args[::-1]) if isinstance(e, MulExpression) else ():
        if constant.is_constant():
            return dense(constant.value), rest
    return None


def _is_entrywise(e: Any) -> bool:
    kinds = Elementwise | AddExpression | NegExpression | DivExpression | cp.multiply
    return isinstance(e, kinds) and all(arg.shape == e.shape for arg in e.args)


def _degree(atom: Any) -> float | None:
    """Return k if multiplying all the arguments by t multiplies the atom by t^k."""
    values = [1.5 + np.sin(np.arange(arg.size)).reshape(arg.shape) for arg in atom.args]
    try:
        once, twice, four = (dense(atom.numeric([t * v for v in values])) for t in (1, 2, 4))
    except (TypeError, ValueError):
        return None
    degrees = np.log2([twice / once, four / twice])
    k = round(float(degrees.flat[0]), 9)
    return k if k and np.allclose(degrees, k, rtol=0, atol=1e-8) else None


def _log_size(e: Any, constants: bool) -> Array | float:
    """Return the log size of the constant terms, or of the terms that can absorb no factor."""
    if e.is_constant():
        return np.log(np.abs(dense(e.value))) if constants else -np.inf
    if isinstance(e, cp.exp):
        return -np.inf
    if not e.args:
        return 0.0
    if found := _coefficient(e):
        sizes = np.log(np.abs(found[0])), _log_size(found[1], constants)
        return sizes[0] + sizes[1] if _is_entrywise(e) else np.max(sizes[0]) + np.max(sizes[1])
    if (degree := _degree(e)) is None or degree < 0:
        return 0.0
    parts = [_log_size(arg, constants) for arg in e.args]
    return degree * reduce(np.maximum, parts if _is_entrywise(e) else map(np.max, parts))


def _times(e: Any, logs: Array | float) -> Any:
    """Return ``e`` times exp(``logs``)."""
    if e.is_constant():
        value = dense(e.value)
        return cp.Constant(np.sign(value) * np.exp(np.log(np.abs(value)) + logs))
    if isinstance(e, cp.exp):
        return cp.exp(e.args[0] + logs)
    found = _coefficient(e)
    if found and (_is_entrywise(e) or (e.shape == () and found[0].shape == found[1].shape)):
        k, rest = found
        own = logs + np.log(np.abs(k))
        # A term that is multiplied by zero must still be of a size that the solver can hold.
        product = cp.multiply(
            np.sign(k), _times(rest, np.where(k, own, own.min(where=k != 0, initial=700.0)))
        )
        return product if _is_entrywise(e) else cp.sum(product)
    if found and e.ndim == 1 and e.args[0].ndim == 2 and e.args[0].is_constant():
        rows = zip(found[0], np.broadcast_to(logs, e.shape))
        return cp.hstack([_times(row @ found[1], own) for row, own in rows])
    if found or e.is_affine() or (degree := _degree(e)) is None:
        return cp.multiply(np.exp(logs), e)
    common = logs if _is_entrywise(e) else np.mean(logs)
    inner = e.copy([_times(arg, common / degree) for arg in e.args])
    return inner if np.all(common == logs) else cp.multiply(np.exp(logs - common), inner)
