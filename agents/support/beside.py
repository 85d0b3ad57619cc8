"""Running a function in a forked copy of this process, and Ctrl-C in child processes."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

_QUEUED = 12  # calls that may wait for each spare core


def can_copy() -> bool:
    """Tell whether this process can be forked safely, as `Beside` needs.

    Off Linux a process cannot be copied, or the system's libraries do not survive that. A daemon,
    such as the worker of a pool, may have no children.
    """
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


@contextlib.contextmanager
def ctrl_c_held_back() -> Iterator[None]:
    """Put off Ctrl-C while a child process is started, and raise it here afterwards.

    The child inherits the blocked signal, and so prints no traceback before `follow_parent`.
    """
    pressed: list[int] = []
    try:
        with contextlib.ExitStack() as undo:
            # Blocking holds for this thread only, and any other may take the signal for Python.
            is_main = threading.current_thread() is threading.main_thread()
            if is_main and signal.getsignal(signal.SIGINT) is not None:
                handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
                undo.callback(signal.signal, signal.SIGINT, handler)
            if hasattr(signal, "pthread_sigmask"):
                mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
                undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            yield
    finally:
        if pressed:
            signal.raise_signal(signal.SIGINT)


def follow_parent() -> None:
    """Make this child process ignore Ctrl-C, and exit as soon as its parent does."""

    def end_with_it() -> None:
        """Wait for the parent process to end, and then exit."""
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    threading.Thread(target=end_with_it, daemon=True).start()


class Beside:
    """Runs `work()` in the background, in a forked copy of this process.

    The work must use no other thread's locks, and its side effects on memory are lost. If `after`
    is given, the work starts once that earlier one has ended, so that both use one core. The
    `result` of `after` must not have been taken yet.
    """

    def __init__(self, work: Callable[[], Any], after: "Beside | None" = None) -> None:
        self._answer, theirs = multiprocessing.Pipe(duplex=False)

        def run() -> None:
            """Do the work in the child process, and send the parent its result or error."""
            follow_parent()
            try:
                if after is not None:
                    after._answer.poll(None)  # until that one has answered or ended
                theirs.send(work())
            except Exception as error:
                theirs.send(error)

        self._copy = multiprocessing.get_context("fork").Process(target=run, daemon=True)
        with warnings.catch_warnings(), theirs, ctrl_c_held_back():
            # Python warns of any other thread, such as that of a progress bar.
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            self._copy.start()

    def is_done(self) -> bool:
        """Tell whether the work has ended, so that `result` would not wait."""
        return self._answer.poll()

    def stop(self) -> None:
        """Kill the child process, if it is still running."""
        self._copy.kill()
        self._copy.join()

    def result(self) -> Any:
        """Wait for the work to end, and return its result or raise its exception."""
        with self._answer:
            try:
                answer = self._answer.recv()
            except EOFError:
                raise OSError("a second process was killed, perhaps for lack of memory") from None
        if isinstance(answer, Exception):
            raise answer
        return answer


class WorkQueue:
    """Runs calls on spare cores, each on a copy of this process as it is when it is submitted.

    Their results are handed on in order. Without a spare core, each call runs at once.
    """

    def __init__(self, spare_cores: int) -> None:
        self._cores = spare_cores if can_copy() else 0
        self._pending: deque[tuple[Beside, Callable[[Any], None]]] = deque()

    @property
    def is_busy(self) -> bool:
        """Whether some result has not been handed on yet."""
        return bool(self._pending)

    def submit(self, work: Callable[[], Any], then: Callable[[Any], None]) -> None:
        """Start `work()`. This call or a later one passes its result to `then`."""
        if not self._cores:
            then(work())
            return
        self.wait(leave=_QUEUED * self._cores)
        ahead = None
        if len(self._pending) >= self._cores:
            ahead, _ = self._pending[-self._cores]
        self._pending.append((Beside(work, after=ahead), then))

    def poll(self) -> None:
        """Hand on the results that are ready, without waiting."""
        self.wait(leave=len(self._pending))

    def wait(self, leave: int = 0) -> None:
        """Hand on the results that are ready, and wait until at most `leave` calls remain."""
        while self._pending:
            oldest, then = self._pending[0]
            if len(self._pending) <= leave and not oldest.is_done():
                return
            result = oldest.result()
            self._pending.popleft()  # only now, so that `close` finds one that is waited for
            then(result)

    def close(self) -> None:
        """Stop the calls that are still running."""
        for call, _ in self._pending:
            call.stop()
