"""A queue of calls that run in forked processes, such as a learning curve's evaluations."""

from collections import deque
from collections.abc import Callable
from typing import Any

from marc_env.support.forking import ForkedCall, can_fork

_QUEUED = 12  # calls that may wait for each spare core


class WorkQueue:
    """Runs calls on spare cores, each in a process that is forked when the call is submitted.

    Their results go to callbacks in order. Without a spare core, each call runs at once.
    """

    def __init__(self, spare_cores: int) -> None:
        self._cores = spare_cores if can_fork() else 0
        self._pending: deque[tuple[ForkedCall, Callable[[Any], None]]] = deque()

    @property
    def is_busy(self) -> bool:
        """Whether some submitted call's result has not yet reached its callback."""
        return bool(self._pending)

    def submit(self, work: Callable[[], Any], then: Callable[[Any], None]) -> None:
        """Start `work()`. Its result goes to the callback `then`, now or in a later call."""
        if not self._cores:
            then(work())
            return
        self.wait(leave=_QUEUED * self._cores)
        ahead = None
        if len(self._pending) >= self._cores:
            ahead, _ = self._pending[-self._cores]
        self._pending.append((ForkedCall(work, after=ahead), then))

    def poll(self) -> None:
        """Pass the results of finished calls to their callbacks, without waiting."""
        self.wait(leave=len(self._pending))

    def wait(self, leave: int = 0) -> None:
        """Pass finished results to their callbacks, and wait until at most `leave` calls remain."""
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
