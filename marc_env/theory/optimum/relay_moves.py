"""The move that every dynamic programme with several relays makes: one relay stores or forwards.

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
    """Offer a flow to one relay, let the slot end, and return the bits that it forwards.

    Args:
        queues: what the relays hold, (relays, deadline buckets). It is changed in place.
        relay: the one that acts.
        flow: the bits on offer: positive into the relay, and negative out of it.
        size: of a relay's buffer.
        ages: whether there is a deadline.
        memory: the working space of `marc_env.rules.queues` for one slot without senders.
    """
    work = work_in(memory[0], memory[1], 0)
    buffer = queues[relay]
    backlog = 0.0
    for bucket in range(len(buffer)):
        work.buffer[bucket, 0] = buffer[bucket]
        backlog += buffer[bucket]
    work.backhaul[0] = max(-flow, 0.0)
    forward(work)
    forwarded = 0.0
    for bucket in range(len(buffer)):
        buffer[bucket] -= work.forwarded[bucket, 0]
        forwarded += work.forwarded[bucket, 0]
    buffer[len(buffer) - 1] += settle(backlog, max(flow, 0.0), size)[1]
    if ages:
        age(queues)
    return forwarded
