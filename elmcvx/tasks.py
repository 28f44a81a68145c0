"""Running tasks here or on any ``concurrent.futures.Executor``, with results in order."""

import pickle
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

from elmcvx.errors import CallsStopped, InputError

T = TypeVar("T")

DASK_FAULTS = ("KilledWorker", "ClosedClientError", "FutureCancelledError")
"""Known by name, so that Dask need not be installed."""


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


def _submit(executor: Executor, function: Callable[..., T], task: tuple[Any, ...]) -> Future[T]:
    """Submit a task. An executor that is shut down gives a future that says so."""
    try:
        return executor.submit(_once, uuid.uuid4().hex, function, *task)
    except Exception as error:
        if not (isinstance(error, RuntimeError) or type(error).__name__ in DASK_FAULTS):
            raise
        refused: Future[T] = Future()
        refused.set_exception(BrokenExecutor(error))
        return refused


def _result(future: Future[T], executor: Executor, task: tuple[Any, ...]) -> T:
    """Return a task's answer, with our own error if the fault lies with the executor."""
    try:
        return future.result()
    except Exception as error:
        if isinstance(executor, ProcessPoolExecutor) and (cause := cannot_pickle(task)):
            raise InputError(
                f"The work could not be sent to the executor: {cause}. Define the score and any "
                "sampler at the top level of a module, or use threads or Dask, which take lambdas."
            ) from cause
        if (
            isinstance(error, BrokenExecutor | CancelledError)
            or type(error).__name__ in DASK_FAULTS
        ):
            raise CallsStopped(
                f"The executor was shut down, or a task killed its worker ({error!r}). Run a "
                "simulator that can crash in a subprocess of the score. With store=, the same "
                "command resumes from the finished calls."
            ) from error
        raise


def in_order(
    executor: Executor | None, function: Callable[..., T], tasks: list[tuple[Any, ...]]
) -> Iterator[T]:
    """Yield ``function(*task)`` for each task."""
    if executor is None:
        yield from (function(*task) for task in tasks)
        return
    futures: deque[Future[T]] = deque()
    try:
        futures += (_submit(executor, function, task) for task in tasks)
        for task in tasks:
            yield _result(futures[0], executor, task)
            futures.popleft()
    finally:
        for future in futures:
            future.cancel()


def as_finished(
    executor: Executor, function: Callable[..., T], tasks: list[tuple[Any, ...]]
) -> Iterator[tuple[int, T]]:
    """Yield each task's place and answer as it ends. After an error, those under way still count.

    Dask's ``cancel`` succeeds on a running task, and throws its answer away. So Dask is given only
    a few tasks more than it has workers, and after an error they are all awaited.
    """
    client = getattr(executor, "_client", None)  # Dask's executor has no public way to its client.
    is_dask, most = hasattr(client, "nthreads"), len(tasks)
    if client and is_dask and client.status == "running":
        most = max(2 * sum(client.nthreads().values()), 4)
    # ``as_completed`` never hears of a task that a shutdown cancels, but a callback does.
    ended: SimpleQueue[Future[T]] = SimpleQueue()
    waiting, failed = iter(enumerate(tasks)), None
    places: dict[Future[T], int] = {}
    try:
        while True:
            for place, task in islice(waiting, 0 if failed else most - len(places)):
                places[future := _submit(executor, function, task)] = place
                future.add_done_callback(ended.put)
            if not places:
                break
            place = places.pop(future := ended.get())
            if not future.cancelled() and future.exception() is None:
                yield place, future.result()
            elif not failed:
                failed = future, executor, tasks[place]
                for other in () if is_dask else places:
                    other.cancel()
    finally:
        for future in places:
            future.cancel()
    if failed:
        _result(*failed)
