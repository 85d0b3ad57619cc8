"""Working something out on a spare core, in a copy of this process as it is now."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any


def can_copy() -> bool:
    """Whether `Beside` works in this process.

    Off Linux a process cannot be copied, or the system's libraries do not survive that. A daemon,
    such as the worker of a pool, may have no children.
    """
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def follow_parent() -> None:
    """In a child process: leave Ctrl-C to the parent, and do not outlive it."""

    def end_with_it() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_it, daemon=True).start()


class Beside:
    """Runs `work` in a copy. It must use no other thread's locks, and its effects are lost.

    It waits for the core of `after`, an earlier one whose `result` has not been taken.
    """

    def __init__(self, work: Callable[[], Any], after: "Beside | None" = None) -> None:
        self._answer, theirs = multiprocessing.Pipe(duplex=False)

        def run() -> None:
            follow_parent()
            try:
                if after is not None:
                    after._answer.poll(None)  # until that one has answered or ended
                theirs.send(work())
            except Exception as error:
                theirs.send(error)

        self._copy = multiprocessing.get_context("fork").Process(target=run, daemon=True)
        with warnings.catch_warnings(), theirs:
            # Python warns of any other thread, such as that of a progress bar.
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            self._copy.start()

    def is_done(self) -> bool:
        """Whether `result` would not wait."""
        return self._answer.poll()

    def stop(self) -> None:
        """End the work, if it still goes on."""
        self._copy.kill()
        self._copy.join()

    def result(self) -> Any:
        """What the work gave. Its error is raised here."""
        with self._answer:
            try:
                answer = self._answer.recv()
            except EOFError:
                raise OSError("a second process was killed, perhaps for lack of memory") from None
        if isinstance(answer, Exception):
            raise answer
        return answer
