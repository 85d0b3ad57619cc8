"""The transition model of one slot where queued bits have deadlines.

A queue belongs to a user or to a relay. Its deadline bucket k holds the bits with k more slots left
after this one. Without traffic the rates are those of `slot`, and a bit is born when it is sent.
With traffic the senders share the multiple-access region: `send_to_base`, then in A2
`send_to_relay`. With full queues that gives the paper's rates. In A3 the relay does `forward`.
Then the bits `age`.

The first three work on many slots at once, on the last axis of each array, where loops vectorise.
Both environments and `action_outcomes` run them. In the loops, i and j count senders, k deadline
buckets, and n slots.
"""

import math
from typing import Any, NamedTuple

from marc_env.support.jit import aligned_zeros, shared

# A sender takes three arrays in each part of scratch memory: `waiting`, `direct` and `stored` in
# the first, and `to_base`, `to_relay` and `turn` in the second.
_ARRAYS_PER_SENDER = 3


class Work(NamedTuple):
    """Scratch arrays for computing which queued bits the users and the relay send in a slot.

    Senders are in the action's order.
    """

    waiting: Any  # (senders, depth, slots): the bits in the senders' queues
    direct: Any  # (senders, depth, slots): the bits that they send to the base station
    stored: Any  # (senders, depth, slots): the bits that they send to the relay
    buffer: Any  # (depth, slots): the bits that the acting relay holds
    forwarded: Any  # (depth, slots): the bits that the relay sends
    to_base: Any  # (senders, slots): the senders' SNRs to the base station
    to_relay: Any  # (senders, slots): their SNRs to the relay
    turn: Any  # (senders, slots): how many senders go before each
    slack: Any  # (2**senders, slots): what each subset may still send; bit i is sender i
    room: Any  # (slots,): what the relay may take
    allowed: Any  # (slots,): what the receiver may still take
    backhaul: Any  # (slots,): the rate that the relay may send at
    bits: Any  # (slots,): what the current sender is sending


def memory_for(senders: int, depth: int, slots: int, dtype: Any) -> tuple[Any, Any]:
    """Allocate the scratch memory for one slot's queue updates, which `work_in` splits up.

    Returns two arrays: one for bits by slots left to their deadline, and one for SNRs and rates.
    Kernels cannot allocate, and each argument costs time, hence only two.
    """
    sender_arrays = _ARRAYS_PER_SENDER * senders
    by_entry = aligned_zeros((sender_arrays + 2, depth, slots), dtype)
    rows = aligned_zeros((sender_arrays + 2**senders + 4, slots), dtype)
    return by_entry, rows


@shared
def max_senders(by_entry: Any) -> int:
    """Return how many senders the scratch memory fits, given `memory_for`'s first array."""
    return len(by_entry) // _ARRAYS_PER_SENDER


@shared
def work_in(by_entry: Any, rows: Any, senders: int) -> Work:
    """Split the queue updates' two scratch arrays into named views, for `senders` sending users."""
    first_end = senders
    second_end = 2 * senders
    third_end = 3 * senders
    return Work(
        waiting=by_entry[:first_end],
        direct=by_entry[first_end:second_end],
        stored=by_entry[second_end:third_end],
        buffer=by_entry[-2],
        forwarded=by_entry[-1],
        to_base=rows[:first_end],
        to_relay=rows[first_end:second_end],
        turn=rows[second_end:third_end],
        slack=rows[third_end : third_end + (1 << senders)],
        room=rows[-4],
        allowed=rows[-3],
        backhaul=rows[-2],
        bits=rows[-1],
    )


@shared
def send_to_base(work: Work) -> None:
    """Fill `work.direct` with the queued bits that each sender delivers to the base station.

    The senders share the multiple-access capacity region. The most urgent bits go first, and among
    those the bits of the sender with the weakest link to the base station.
    """
    _order_senders(work, work.to_base)
    work.direct.fill(0)  # compiled, this is faster than a slice's assignment
    work.allowed.fill(math.inf)
    _open_region(work, work.to_base)
    _send(work, 0, work.direct)


@shared
def send_to_relay(work: Work) -> None:
    """Fill `work.stored` with the queued bits that each sender stores in the relay.

    Call it after `send_to_base`, because the relay must also decode those bits. The order is the
    same. Among senders with equal links to the base station, as when they have none, the weakest
    link to the relay goes first. The relay takes up to `work.room`, and none of the bits that
    expire in this slot.
    """
    work.stored.fill(0)
    senders, depth, slots = work.direct.shape
    any_room = False
    for n in range(slots):
        work.allowed[n] = work.room[n]
        any_room |= work.room[n] > 0
    if not any_room:
        return
    _order_senders(work, work.to_relay)
    _open_region(work, work.to_relay)
    for i in range(senders):
        work.bits.fill(0)
        for k in range(depth):
            for n in range(slots):
                work.bits[n] += work.direct[i, k, n]
        _use_slack(work, i)
    _send(work, 1, work.stored)


@shared
def _order_senders(work: Work, tie_breaker: Any) -> None:
    """Fill `work.turn` with each sender's rank in the order of sending.

    Senders go by rising SNR to the base station, then by rising `tie_breaker`, then by position.
    """
    senders, slots = work.to_base.shape
    work.turn.fill(0)
    for i in range(senders):
        for j in range(i):
            for n in range(slots):
                is_weaker = work.to_base[j, n] < work.to_base[i, n]
                is_equal = work.to_base[j, n] == work.to_base[i, n]
                # Arithmetic on booleans, because a branch would keep the loop from vectorising.
                j_first = is_weaker | (is_equal & (tie_breaker[j, n] <= tie_breaker[i, n]))
                work.turn[i, n] += j_first
                work.turn[j, n] += not j_first


@shared
def _open_region(work: Work, snr: Any) -> None:
    """Set `work.slack` to the capacity region: each subset W of senders may send C(Σ_W snr)."""
    slack = work.slack
    one = slack.dtype.type(1)
    slack[0].fill(0)
    for i in range(len(snr)):
        for others in range(1 << i):
            for n in range(slack.shape[1]):
                slack[others | 1 << i, n] = slack[others, n] + snr[i, n]
    for subset in range(1, len(slack)):
        for n in range(slack.shape[1]):
            total = slack[subset, n]
            # log2 is the faster, but adding 1 rounds a tiny SNR away.
            slack[subset, n] = (
                math.log1p(total) / math.log(2) if 0 < total < 1e-3 else math.log2(one + total)
            )


@shared
def _send(work: Work, first_bucket: int, sent: Any) -> None:
    """Share out the capacity region greedily, and add each sender's bits to `sent`.

    The most urgent bits go first, from those with `first_bucket` slots left. Among equally urgent
    bits, each sender in turn sends all that the remaining capacity and the receiver's room permit.
    The step's hottest loops are here, so they stay in one function.
    """
    waiting = work.waiting
    direct = work.direct
    bits = work.bits
    allowed = work.allowed
    senders, depth, slots = waiting.shape
    zero = bits.dtype.type(0)
    for k in range(first_bucket, depth):
        for turn in range(senders):
            for i in range(senders):
                any_bits = False
                current_turn = bits.dtype.type(turn)
                for n in range(slots):
                    wanted = min(waiting[i, k, n] - direct[i, k, n], allowed[n])
                    bits[n] = wanted if work.turn[i, n] == current_turn else zero
                    any_bits |= bits[n] > zero
                if not any_bits:
                    continue
                for subset in range(1 << senders):
                    if subset >> i & 1:
                        for n in range(slots):
                            bits[n] = max(min(bits[n], work.slack[subset, n]), zero)
                _use_slack(work, i)
                for n in range(slots):
                    sent[i, k, n] += bits[n]
                    allowed[n] -= bits[n]


@shared
def _use_slack(work: Work, sender: int) -> None:
    """Shrink the remaining multiple-access capacity region by the bits that `sender` just sent.

    `work.bits` is subtracted from the sum-rate limit of every subset of users that has `sender`.
    """
    for subset in range(len(work.slack)):
        if subset >> sender & 1:
            for n in range(len(work.bits)):
                work.slack[subset, n] -= work.bits[n]


@shared
def forward(work: Work) -> None:
    """Fill `work.forwarded` with the bits that the relay forwards, most urgent first.

    They are subtracted from `work.backhaul`, its link's rate to the base station. `work.buffer` is
    left as it is.
    """
    depth, slots = work.buffer.shape
    for k in range(depth):
        for n in range(slots):
            bits = min(work.backhaul[n], work.buffer[k, n])
            work.forwarded[k, n] = bits
            work.backhaul[n] -= bits


@shared
def expiring(queues: Any) -> float:
    """Return the total bits in `queues` (queues, depth) that expire at the end of this slot."""
    bits = 0.0
    for queue in range(len(queues)):
        bits += queues[queue, 0]
    return float(bits)


@shared
def age(queues: Any) -> float:
    """Age `queues` (queues, depth) by one slot in place, and return the bits that expire."""
    dropped = expiring(queues)
    shift(queues)
    return dropped


@shared
def shift(queues: Any) -> None:
    """Move all queued bits one slot closer to their deadline, in place.

    The array must be contiguous, with the slots left on its last axis. The first entry's bits are
    dropped, and the last entry becomes 0.
    """
    buckets = queues.flat
    depth = queues.shape[-1]
    for k in range(queues.size - 1):  # one long move is faster than one for each row
        buckets[k] = buckets[k + 1]
    for row in range(queues.size // depth):
        buckets[row * depth + depth - 1] = 0.0
