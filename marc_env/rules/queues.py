"""The rule of one slot where bits have deadlines, written once.

A place is a user's queue or a relay's buffer. Its entry k holds the bits with k more slots left
after this one. Without traffic the rates are those of `slot`, and a bit is born when it is
sent. With traffic the senders share the multiple-access region: `send_to_base`, then in A2
`send_to_relay`. With full queues that gives the paper's rates. In A3 the relay does `forward`.
Then the bits `age`.

The first three work on many slots at once, on the last axis of each array, where loops vectorise.
Both environments and `action_outcomes` run them.
"""

import math
from typing import Any, NamedTuple

from marc_env.support.jit import aligned_zeros, shared


class Work(NamedTuple):
    """The inputs, results and working space of the rule. Senders are in the action's order."""

    waiting: Any  # (senders, depth, slots): their queues
    direct: Any  # likewise: what they send to the base station
    stored: Any  # likewise: what they send to the relay
    buffer: Any  # (depth, slots): what the acting relay holds
    forwarded: Any  # likewise: what it sends
    to_base: Any  # (senders, slots): their SNRs
    to_relay: Any  # likewise
    turn: Any  # likewise: how many senders go before each
    slack: Any  # (2**senders, slots): what each subset may still send; bit i is sender i
    room: Any  # (slots,): what the relay may take
    allowed: Any  # (slots,): what the receiver may still take
    backhaul: Any  # (slots,): the rate that the relay may send at
    bits: Any  # (slots,)


def memory_for(senders: int, depth: int, slots: int, dtype: Any) -> tuple[Any, Any]:
    """What `work_in` takes. Compiled code cannot allocate, and each argument of it costs time."""
    by_entry = aligned_zeros((3 * senders + 2, depth, slots), dtype)
    return by_entry, aligned_zeros((3 * senders + 2**senders + 4, slots), dtype)


@shared
def work_in(by_entry: Any, rows: Any, senders: int) -> Work:
    """`memory_for`'s arrays by name, for that many senders or fewer."""
    a, b, c = senders, 2 * senders, 3 * senders
    return Work(
        waiting=by_entry[:a],
        direct=by_entry[a:b],
        stored=by_entry[b:c],
        buffer=by_entry[-2],
        forwarded=by_entry[-1],
        to_base=rows[:a],
        to_relay=rows[a:b],
        turn=rows[b:c],
        slack=rows[c : c + (1 << senders)],
        room=rows[-4],
        allowed=rows[-3],
        backhaul=rows[-2],
        bits=rows[-1],
    )


@shared
def send_to_base(work: Work) -> None:
    """Most urgent bits first, and among those the weakest link to the base station first."""
    _order_senders(work, work.to_base)
    work.direct.fill(0)  # compiled, this is faster than a slice's assignment
    work.allowed.fill(math.inf)
    _open_region(work, work.to_base)
    _send(work, 0, work.direct)


@shared
def send_to_relay(work: Work) -> None:
    """In the same order, up to `work.room`, and none of the bits that expire in this slot.

    The relay must also decode what `send_to_base` sent. Among senders with equal links to the base
    station, as when they have none, the weakest link to the relay goes first.
    """
    work.stored.fill(0)
    senders, depth, slots = work.direct.shape
    some = False
    for n in range(slots):
        work.allowed[n] = work.room[n]
        some |= work.room[n] > 0
    if not some:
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
    """Fill `work.turn`: by rising SNR to the base station, then by `tie_breaker`, then in order."""
    senders, slots = work.to_base.shape
    work.turn.fill(0)
    for i in range(senders):
        for j in range(i):
            for n in range(slots):
                is_weaker = work.to_base[j, n] < work.to_base[i, n]
                is_equal = work.to_base[j, n] == work.to_base[i, n]
                first = is_weaker | (is_equal & (tie_breaker[j, n] <= tie_breaker[i, n]))
                work.turn[i, n] += first
                work.turn[j, n] += not first


@shared
def _open_region(work: Work, snr: Any) -> None:
    """Every subset W of the senders may send up to C(Σ_W γ)."""
    slack = work.slack
    one = slack.dtype.type(1)
    slack[0].fill(0)
    for i in range(len(snr)):
        for others in range(1 << i):
            for n in range(slack.shape[1]):
                slack[others | 1 << i, n] = slack[others, n] + snr[i, n]
    for subset in range(1, len(slack)):
        for n in range(slack.shape[1]):
            x = slack[subset, n]  # log2 is the faster, but 1 + x rounds a tiny x away
            slack[subset, n] = math.log1p(x) / math.log(2) if 0 < x < 1e-3 else math.log2(one + x)


@shared
def _send(work: Work, first_entry: int, sent: Any) -> None:
    """Entry by entry, each sender in its turn sends all that the slack and the receiver allow."""
    waiting, direct, bits, allowed = work.waiting, work.direct, work.bits, work.allowed
    senders, depth, slots = waiting.shape
    zero = bits.dtype.type(0)
    for k in range(first_entry, depth):
        for turn in range(senders):
            for i in range(senders):
                some, now = False, bits.dtype.type(turn)
                for n in range(slots):
                    wanted = min(waiting[i, k, n] - direct[i, k, n], allowed[n])
                    bits[n] = wanted if work.turn[i, n] == now else zero
                    some |= bits[n] > zero
                if not some:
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
    for subset in range(len(work.slack)):
        if subset >> sender & 1:
            for n in range(len(work.bits)):
                work.slack[subset, n] -= work.bits[n]


@shared
def forward(work: Work) -> None:
    """The relay sends its most urgent bits first, and uses `work.backhaul` up."""
    depth, slots = work.buffer.shape
    for k in range(depth):
        for n in range(slots):
            bits = min(work.backhaul[n], work.buffer[k, n])
            work.forwarded[k, n] = bits
            work.backhaul[n] -= bits


@shared
def expiring(queues: Any) -> float:
    """The bits that `age` drops from these places, (places, depth)."""
    bits = 0.0
    for place in range(len(queues)):
        bits += queues[place, 0]
    return float(bits)


@shared
def age(queues: Any) -> float:
    """Move each row's entries down by one, and return the bits that this drops."""
    dropped = expiring(queues)
    shift(queues)
    return dropped


@shared
def shift(queues: Any) -> None:
    """The move of `age`, along the last axis of any contiguous array."""
    entries, depth = queues.flat, queues.shape[-1]
    for k in range(queues.size - 1):  # one long move is faster than one for each row
        entries[k] = entries[k + 1]
    for row in range(queues.size // depth):
        entries[row * depth + depth - 1] = 0.0
