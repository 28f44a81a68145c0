"""Running tasks here or on any ``concurrent.futures.Executor``, with results in order."""

import pickle
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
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


def workers_of(executor: Executor) -> int:
    """Return how many tasks an executor runs at once, or a large number if it does not say."""
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):  # Dask's.
        return sum(client.nthreads().values())  # type: ignore[union-attr]
    return getattr(executor, "_max_workers", 1_024)


@contextmanager
def _submitted(
    executor: Executor, function: Callable[..., T], tasks: list[tuple[Any, ...]]
) -> Iterator[list[Future[T]]]:
    """Submit the tasks, and on leaving cancel those not yet begun."""
    futures: list[Future[T]] = []
    try:
        futures += (executor.submit(_once, uuid.uuid4().hex, function, *task) for task in tasks)
        yield futures
    except Exception:
        if isinstance(executor, ProcessPoolExecutor) and (error := cannot_pickle(tasks[0])):
            raise InputError(
                f"The work could not be sent to the executor: {error}. Define the score and any "
                "sampler at the top level of a module, or use threads or Dask, which take lambdas."
            ) from error
        raise
    finally:
        for future in futures:
            future.cancel()


def in_order(
    executor: Executor | None, function: Callable[..., T], tasks: list[tuple[Any, ...]]
) -> Iterator[T]:
    """Yield ``function(*task)`` for each task."""
    if executor is None:
        yield from (function(*task) for task in tasks)
        return
    with _submitted(executor, function, tasks) as futures:
        futures.reverse()
        while futures:
            yield futures[-1].result()
            futures.pop()


def as_finished(
    executor: Executor, function: Callable[..., T], tasks: list[tuple[Any, ...]]
) -> Iterator[tuple[int, T]]:
    """Yield each task's place and answer as it ends. After an error, those under way count."""
    with _submitted(executor, function, tasks) as futures:
        places = {future: k for k, future in enumerate(futures)}
        for future in as_completed(futures):
            if future.exception() is not None:
                for other in [other for other in places if not other.cancel()]:
                    if other.exception() is None:
                        yield places[other], other.result()
            yield places.pop(future), future.result()
