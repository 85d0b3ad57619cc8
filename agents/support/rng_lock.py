"""A thread lock for the global random generators of Python, NumPy and torch.

Stable-Baselines3 draws from those. A draw by another thread would change a seeded run's weights.
"""

import contextlib
import logging
import os
import random
import threading
from collections.abc import Iterator

import numpy as np

_LOCK = threading.RLock()  # re-entrant: a run loads and evaluates agents while it holds the lock
_QUIET_SECONDS = 10  # a longer wait could be taken for a hang


@contextlib.contextmanager
def global_generators() -> Iterator[None]:
    """Lock the global random generators for the block, waiting while another thread has them."""
    lock = _LOCK
    if not lock.acquire(timeout=_QUIET_SECONDS):
        logging.getLogger("marc_env").warning(
            "Waiting for a run in another thread to end. To train side by side, use processes."
        )
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def global_draws_undone(seed: int | None = None) -> Iterator[None]:
    """Restore Python's and NumPy's global RNG states after the block, seeded by any `seed`."""
    with global_generators():
        python_state = random.getstate()
        numpy_state = np.random.get_state()
        if seed is not None:
            random.seed(seed)
            np.random.seed(seed)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def _free_after_fork() -> None:
    """Replace the RNG lock in a forked child if another thread held it, to avoid a deadlock."""
    global _LOCK
    if _LOCK.acquire(blocking=False):  # it was free, or is held by the thread that forked
        _LOCK.release()
    else:
        _LOCK = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_free_after_fork)
