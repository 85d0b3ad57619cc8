"""Independent tasks on all usable cores, with the results that one core would give.

This process takes tasks from a list, and so does a forked worker on each spare core. A worker sends
back its results, the cache entries that it made, and its warnings. Whatever no worker has
delivered is computed here when it is asked for, so a worker that dies costs only time.

A task must draw from no shared random generator, and must run no code of the user's.
"""

import contextlib
import gc
import logging
import logging.handlers
import multiprocessing
import queue
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

from marc_env.support.cores import allowed_cores
from marc_env.support.forking import ForkedCall, can_fork
from marc_env.theory import cache

T = TypeVar("T")

_helpers: list[ForkedCall] = []  # of all the calls in progress, since a task may have tasks


class Task(Generic[T]):
    """A call that is made at most once: by `run_tasks`, or else when its `result` is asked for."""

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self._function = function
        self._arguments = arguments
        self.outcome: tuple[Any, Exception | None] | None = None

    def run(self) -> bool:
        """Call the task's function unless it has already run, and return whether it succeeded."""
        if self.outcome is None:
            try:
                self.outcome = self._function(*self._arguments), None
            except Exception as error:
                self.outcome = None, error
        return self.outcome[1] is None

    def result(self) -> T:
        """Run the task if needed, and return its value or raise its exception."""
        self.run()
        assert self.outcome is not None
        value, error = self.outcome
        if error is not None:
            raise error
        return value


def run_tasks(
    tasks: Sequence[Task[Any]], fork: bool = True, progress: Callable[[int], object] | None = None
) -> None:
    """Run the tasks in their order on all usable cores, until all are done or one has failed.

    Args:
        tasks: the longest should come first. This process takes the first, and only its tasks can
            use further cores themselves.
        fork: if False, they all run in this process.
        progress: is told now and then how many tasks have been taken up.
    """
    tasks = [task for task in tasks if task.outcome is None]
    if not tasks:  # limiting the threads takes milliseconds
        return
    remaining = _Remaining(len(tasks))
    helpers: list[ForkedCall] = []
    try:
        # Threads of BLAS would crowd the workers, and their sums depend on how many there are.
        with threadpool_limits(1):
            for number in remaining:
                if progress is not None:
                    progress(number)
                for _ in range(min(_spare_cores(), len(tasks) - number - 1) if fork else 0):
                    with contextlib.suppress(OSError):  # no memory or process to spare
                        remaining.share()
                        helpers.append(_start(lambda: _run_worker(tasks, remaining)))
                if not tasks[number].run():
                    remaining.drop()
        for helper in helpers:
            with contextlib.suppress(OSError):  # it was killed
                _merge_results(helper.result(), tasks)
    finally:
        for helper in helpers:
            helper.stop()
            _helpers.remove(helper)


class _Remaining:
    """A shared counter of the tasks that no process has claimed yet. Iterating claims them."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._next: Any = [0]
        self._lock: Any = None

    def share(self) -> None:
        """Move the counter to memory that forked processes share."""
        if self._lock is None:
            context = multiprocessing.get_context("fork")
            self._next, self._lock = context.RawArray("q", self._next), context.Lock()

    def drop(self) -> None:
        """Cancel all tasks that no process has claimed yet."""
        self._next[0] = self._count

    def __iter__(self) -> Iterator[int]:
        while True:
            with self._lock or contextlib.nullcontext():
                number = self._next[0]
                self._next[0] = number + 1
            if number >= self._count:
                return
            yield number


def _spare_cores() -> int:
    """Count the idle cores on which a new worker could be forked; 0 if forking is unsafe."""
    # A thread of the user's might hold a lock at the fork, which the worker would wait for in vain.
    # Daemon threads, such as a notebook's or a progress bar's, hold none that a task needs.
    working = [thread for thread in threading.enumerate() if not thread.daemon]
    if working != [threading.current_thread()] or not can_fork():
        return 0
    return allowed_cores() - 1 - sum(not helper.is_done() for helper in _helpers)


def _start(work: Callable[[], Any]) -> ForkedCall:
    """Fork a worker process, at a moment when no thread is compiling a Numba kernel."""
    compiler = sys.modules.get("numba.core.compiler_lock")
    with compiler.global_compiler_lock if compiler else contextlib.nullcontext():
        _helpers.append(ForkedCall(work))
    return _helpers[-1]


class _WorkerResults(NamedTuple):
    """A worker's results: its tasks' outcomes by index, cache entries, warnings and log records."""

    outcomes: dict[int, Any]
    entries: list[cache.Entry]
    warned: list[tuple[Any, ...]]
    logged: list[logging.LogRecord]


def _run_worker(tasks: Sequence[Task[Any]], remaining: _Remaining) -> _WorkerResults:
    """Run tasks in a worker until none is left, and return their results and captured output."""
    gc.freeze()  # a collection would touch, and so copy, all the memory that it has inherited
    log: queue.Queue[logging.LogRecord] = queue.Queue()
    logger = logging.getLogger("marc_env")
    logger.handlers = [logging.handlers.QueueHandler(log)]
    logger.propagate = False

    outcomes = {}
    with warnings.catch_warnings(record=True) as caught, cache.recording() as entries:
        for number in remaining:
            if not tasks[number].run():
                remaining.drop()
            outcomes[number] = tasks[number].outcome
    warned = [(str(each.message), each.category, each.filename, each.lineno) for each in caught]
    return _WorkerResults(outcomes, entries, warned, list(log.queue))


def _merge_results(delivery: _WorkerResults, tasks: Sequence[Task[Any]]) -> None:
    """Merge a worker's results, cache entries, warnings and log records into this process."""
    for number, outcome in delivery.outcomes.items():
        tasks[number].outcome = outcome
    cache.remember(delivery.entries)
    for warning in delivery.warned:
        warnings.warn_explicit(*warning)
    for record in delivery.logged:
        logging.getLogger(record.name).handle(record)
