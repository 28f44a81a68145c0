"""Running tasks here or on any ``concurrent.futures.Executor``, with results in order."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any, TypeVar

from elmcvx.errors import InputError

T = TypeVar("T")


def checked_executor(executor: Any) -> Executor | None:
    if executor is None or isinstance(executor, Executor):
        return executor
    hint = "client.get_executor()" if hasattr(executor, "get_executor") else "ProcessPoolExecutor()"
    raise InputError(f"executor must be a concurrent.futures.Executor, such as {hint}.")


def in_order(
    executor: Executor | None, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]
) -> Iterator[T]:
    """Yield ``function(*task)`` for each task. Tasks not yet begun are cancelled on an error."""
    if executor is None:
        yield from (function(*task) for task in tasks)
        return
    futures = []
    try:
        for task in tasks:
            futures.append(executor.submit(function, *task))
        futures.reverse()
        while futures:
            yield futures[-1].result()
            futures.pop()
    except Exception as error:
        if "pickle" not in str(error).lower():
            raise
        raise InputError(
            f"The work could not be sent to the executor: {error}. Define the score and any "
            "sampler at the top level of a module, or use threads or Dask, which take lambdas."
        ) from error
    finally:
        for future in futures:
            future.cancel()
