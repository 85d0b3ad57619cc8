"""The queue transition of the dynamic programmes with several relays: one stores or forwards.

Users always have bits here, so an action changes only the queue of the relay that acts.
"""

from typing import Any

from marc_env.rules.queues import age, forward, work_in
from marc_env.rules.slot import settle
from marc_env.support import Array
from marc_env.support.jit import shared


@shared
def move_queues(
    queues: Array,
    relay: int,
    flow: float,
    size: float,
    ages: bool,
    memory: Any,
) -> float:
    """Apply one slot in which one relay stores or forwards, and return the bits forwarded.

    Args:
        queues: what the relays hold, (relays, deadline buckets). It is changed in place.
        relay: the one that acts.
        flow: the bits to move: positive into the relay, and negative out of it.
        size: of a relay's buffer.
        ages: whether there is a deadline.
        memory: the working space of `marc_env.rules.queues` for one slot without senders.
    """
    buffer = queues[relay]
    forwarded = 0.0
    if flow < 0:
        forwarded = _forward_from(buffer, -flow, memory)
    else:
        backlog = 0.0
        for bucket in range(len(buffer)):
            backlog += buffer[bucket]
        buffer[len(buffer) - 1] += settle(backlog, flow, size)[1]
    if ages:
        age(queues)
    return forwarded


@shared
def _forward_from(buffer: Array, rate: float, memory: Any) -> float:
    """Take up to `rate` bits out of a relay's deadline buckets, and return how many that was."""
    work = work_in(memory[0], memory[1], 0)
    for bucket in range(len(buffer)):
        work.buffer[bucket, 0] = buffer[bucket]
    work.backhaul[0] = rate
    forward(work)
    forwarded = 0.0
    for bucket in range(len(buffer)):
        buffer[bucket] -= work.forwarded[bucket, 0]
        forwarded += work.forwarded[bucket, 0]
    return forwarded
