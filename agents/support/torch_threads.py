"""Keeping torch to one thread where a second would hang it."""

import contextlib
import multiprocessing
import os
import sys
from collections.abc import Iterator

_IMPORTED_BY = os.getpid()


@contextlib.contextmanager
def fork_safe_torch() -> Iterator[None]:
    """In a child process, compute with torch on one thread. Elsewhere, change nothing.

    A forked child inherits the record of its parent's OpenMP threads, but not the threads. Its
    first operation on several of them waits for ever.
    """
    torch = sys.modules.get("torch")
    is_child = os.getpid() != _IMPORTED_BY or multiprocessing.parent_process() is not None
    if torch is None or not is_child or torch.get_num_threads() == 1:
        yield
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
