"""Running tasks here or on any ``concurrent.futures.Executor``, with results in order."""

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any, TypeVar

from elmcvx.errors import InputError

T = TypeVar("T")


def checked_executor(executor: Any) -> Executor | None:
    if executor is None or isinstance(executor, Executor):
        return executor
    hint = "client.get_executor()" if hasattr(executor, "get_executor") else "ProcessPoolExecutor()"
    raise InputError(f"executor must be a concurrent.futures.Executor, such as {hint}.")


def _once(_: str, function: Callable[..., T], *arguments: Any) -> T:
    """The unused token makes each task unique, or Dask would answer a repeat from its memory."""
    return function(*arguments)


def cannot_pickle(value: Any) -> Exception | None:
    """Return the error that pickling ``value`` raises, if it does."""
    try:
        pickle.dumps(value)
    except Exception as error:  # An object's own __reduce__ may raise anything.
        return error
    return None


def in_order(
    executor: Executor | None, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]
) -> Iterator[T]:
    """Yield ``function(*task)`` for each task. Tasks not yet begun are cancelled on an error."""
    if executor is None:
        yield from (function(*task) for task in tasks)
        return
    pending = [(executor.submit(_once, uuid.uuid4().hex, function, *t), t) for t in tasks][::-1]
    try:
        while pending:
            yield pending[-1][0].result()
            pending.pop()
    except Exception:
        if isinstance(executor, ProcessPoolExecutor) and (error := cannot_pickle(pending[-1][1])):
            raise InputError(
                f"The work could not be sent to the executor: {error}. Define the score and any "
                "sampler at the top level of a module, or use threads or Dask, which take lambdas."
            ) from error
        raise
    finally:
        for future, _ in pending:
            future.cancel()
