"""Running a function in a forked copy of this process, and Ctrl-C in child processes."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any


def can_fork() -> bool:
    """Tell whether this process can be forked safely, as `ForkedCall` needs.

    Off Linux, forking is unavailable or breaks system libraries. A daemon,
    such as the worker of a pool, may have no children.
    """
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


@contextlib.contextmanager
def ctrl_c_held_back() -> Iterator[None]:
    """Defer Ctrl-C while a child process is started, and raise it in the parent afterwards.

    The child inherits the blocked signal, and so prints no traceback before it can ignore Ctrl-C.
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


class ForkedCall:
    """Runs `work()` in the background, in a forked copy of this process.

    The work must use no other thread's locks, and its side effects on memory are lost. If `after`
    is given, the work starts once that earlier one has ended, so that both use one core. The
    `result` of `after` must not have been taken yet.
    """

    def __init__(self, work: Callable[[], Any], after: "ForkedCall | None" = None) -> None:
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
