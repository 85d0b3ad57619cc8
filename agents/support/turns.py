"""Threads take turns at the global random generators of Python, NumPy and torch.

Stable-Baselines3 draws from those. A draw by another thread would change a seeded run's weights.
"""

import contextlib
import logging
import threading
from collections.abc import Iterator

_TURN = threading.RLock()  # a run loads and plays agents during its own turn
_QUIET_SECONDS = 10  # a longer wait could be taken for a hang


@contextlib.contextmanager
def global_generators() -> Iterator[None]:
    """Wait until no other thread holds the generators, and hold them."""
    if not _TURN.acquire(timeout=_QUIET_SECONDS):
        logging.getLogger("marc_env").warning(
            "Waiting for a run in another thread to end. To train side by side, use processes."
        )
        _TURN.acquire()
    try:
        yield
    finally:
        _TURN.release()
