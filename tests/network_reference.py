"""Relays, deadlines and traffic written again, literally: a list of parcels, and a plain LP.

`s` is a scenario, an action is a triple (mode, users, relay), and SNRs are linear.
"""

import collections
import copy
import itertools
import math
from dataclasses import dataclass

import numpy as np
import reference
from hypothesis import strategies as st
from reference import C
from scipy import sparse
from scipy.optimize import linprog

from marc_env import Scenario


def actions(s):
    """List the scenario's actions as (mode, users, relay), in the environment's order."""
    paper = reference.actions(s)
    listed = [(mode, users, None) for mode, users in paper if mode == 1]
    for wanted, relay in itertools.product((2, 3), range(s.relays)):
        listed += [(mode, users, relay) for mode, users in paper if mode == wanted]
    return listed


def own_links(s, snr, relay):
    """Pick one relay's links from a slot's SNRs by name, in the order of the paper's cell."""
    tag = "R" if s.relays == 1 else f"R{(relay or 0) + 1}"
    names = [f"U{u + 1}{to}" for to in (tag, "B") for u in range(s.users)] + [f"{tag}B"]
    return [snr[s.layout.link_names.index(name)] for name in names]


def received(s, snr, estimate=None):
    """Round each SNR to the highest fixed rate that its estimate allows, or to 0 if that fails.

    Without `rates`, the SNRs stay as they are.
    """
    if s.rates is None:
        return snr
    links = []
    for true, seen in zip(snr, snr if estimate is None else estimate, strict=True):
        rate = max((r for r in s.rates if r <= C(seen)), default=0)
        links.append(2**rate - 1 if rate <= C(true) else 0)
    return links


def subsets(users):
    """List every non-empty subset of `users`."""
    return [c for k in range(1, len(users) + 1) for c in itertools.combinations(users, k)]


@dataclass
class Parcel:
    """Some bits of one user that were born in the same slot and wait in the same queue."""

    place: tuple  # ("user", u) or ("relay", n)
    owner: int
    born: int
    bits: float


class Cell:
    """A literal simulator of one episode, which also counts what became of its bits."""

    def __init__(self, s):
        self.s = s
        self.parcels = []
        self.slot = 0
        self.arrived = self.delivered = self.dropped = self.paid = 0.0
        self.by_age = collections.Counter()
        self.by_user = collections.Counter()

    def arrive(self, bits):
        """Add each user's newly arrived bits to its queue."""
        self.parcels += [Parcel(("user", u), u, self.slot, x) for u, x in enumerate(bits) if x]
        self.arrived += sum(bits)

    def queues(self):
        """Return the bits in each queue and deadline bucket, users first, (queues, depth)."""
        s = self.s
        depth = self.s.deadline or 1
        places = [("user", u) for u in range(s.users * s.traffic)]
        places += [("relay", n) for n in range(s.relays)]
        table = np.zeros((len(places), depth))
        for p in self.parcels:
            table[places.index(p.place), depth - 1 - (self.slot - p.born) if s.deadline else 0] += (
                p.bits
            )
        return table

    def _deliver(self, parcel, bits):
        """Take `bits` out of a parcel, and count them as delivered to the base station."""
        parcel.bits -= bits
        self.delivered += bits
        self.by_age[self.slot - parcel.born] += bits
        self.by_user[parcel.owner] += bits

    def step(self, snr, action, estimate=None):
        """Play one slot, drop the bits that expire, and return the reward."""
        s = self.s
        mode, users, relay = action
        before = self.delivered
        links = own_links(s, received(s, snr, estimate), relay)
        rates = reference.rates(s, links, (mode, users))
        inside = [p for p in self.parcels if p.place == ("relay", relay)]
        room = s.buffer_limit - sum(p.bits for p in inside)
        if rates is not None and s.traffic:
            self._share(links, users, relay if mode == 2 else None, room)
        elif rates is not None:
            stored = min(rates[1], room)
            self.arrived += rates[0] + stored
            self._deliver(Parcel(None, 0, self.slot, rates[0]), rates[0])
            self.parcels += [Parcel(("relay", relay), 0, self.slot, stored)] * (mode == 2)
        left = rates[2] if rates else 0
        for born in sorted({p.born for p in inside}):
            equal = [p for p in inside if p.born == born]
            total = sum(p.bits for p in equal)
            sent = min(left, total)
            left -= sent
            for p in equal if total else []:
                self._deliver(p, p.bits * sent / total)
        self.slot += 1
        expired = [p for p in self.parcels if self.slot - p.born >= (s.deadline or math.inf)]
        self.dropped += sum(p.bits for p in expired)
        self.parcels = [p for p in self.parcels if not any(p is q for q in expired)]
        waiting = sum(p.bits for p in self.parcels)
        cost = s.delay_price * waiting + s.energy_price * reference.radios(action)
        self.paid += cost
        return self.delivered - before - cost

    def _share(self, links, users, relay, room):
        """Send the users' parcels to the base station, and then up to `room` bits to `relay`."""
        s = self.s
        sent = dict.fromkeys(users, 0.0)
        waiting = [p for p in self.parcels if p.place[0] == "user" and p.owner in users]
        waiting.sort(key=lambda p: (p.born, links[s.users + p.owner], p.owner))

        def most(parcel, first_link):
            """Return how much of a parcel still fits the capacity region of one receiver."""
            slack = [
                C(sum(links[first_link + u] for u in group)) - sum(sent[u] for u in group)
                for group in subsets(users)
                if parcel.owner in group
            ]
            return max(min(parcel.bits, *slack), 0)

        for parcel in waiting:
            sent[parcel.owner] += (bits := most(parcel, s.users))
            self._deliver(parcel, bits)
        waiting.sort(key=lambda p: (p.born, links[s.users + p.owner], links[p.owner], p.owner))
        for parcel in waiting * (relay is not None):
            if self.slot - parcel.born < s.deadline - 1:
                sent[parcel.owner] += (bits := max(min(most(parcel, 0), room), 0))
                parcel.bits -= bits
                room -= bits
                self.parcels.append(Parcel(("relay", relay), parcel.owner, parcel.born, bits))


def best_sequence(cell, snr, arrivals):
    """Return the most reward that any sequence of actions earns on `snr`, by brute force."""
    if not len(snr):
        return cell.delivered - cell.paid
    cell.arrive(arrivals[0])
    after = {}
    for action in actions(cell.s):
        twin = copy.deepcopy(cell)
        twin.step(snr[0], action)
        after[twin.delivered - twin.paid, twin.queues().tobytes()] = twin
    return max(best_sequence(twin, snr[1:], arrivals[1:]) for twin in after.values())


class Plain:
    """A linear programme with named variables x ≥ 0: maximise Σ gain·x under Σ weight·x ≤ limit."""

    def __init__(self):
        self.number = collections.defaultdict(itertools.count().__next__)
        self.gains = {}
        self.terms = []
        self.limits = []

    def at_most(self, limit, terms):
        """Add the constraint Σ weight·x ≤ `limit`, for `terms` of (variable's name, weight)."""
        self.terms += [(len(self.limits), self.number[name], weight) for name, weight in terms]
        self.limits.append(limit)

    def solve(self):
        """Return the programme's maximum."""
        gains = np.zeros(len(self.number))
        for name, gain in self.gains.items():
            gains[self.number[name]] = gain
        rows, columns, weights = zip(*self.terms, strict=True)
        matrix = sparse.csr_matrix((weights, (rows, columns)), (len(self.limits), len(gains)))
        return -linprog(-gains, matrix, self.limits).fun


def hindsight_lp(s, snr, arrivals):
    """Return the hindsight bound on the throughput, from an LP that leaves nothing out.

    It has every action with its whole rate region, and tracks every bit by its slot of birth.
    """
    lp = Plain()
    slots = len(snr)
    depth = s.deadline or len(snr)
    users = range(s.users)
    relays = range(s.relays)

    def births(t):
        """List the slots of birth of the bits that a user may send in slot `t`."""
        return range(max(0, t - depth + 1), t + 1) if s.traffic else [t]

    def held(n, born, t):
        """List the terms that sum to relay `n`'s bits born in slot `born`, before slot `t`."""
        into = [(("in", u, n, born, k), 1) for u in users for k in range(t) if born in births(k)]
        return into + [(("out", n, born, k), -1) for k in range(born, t)]

    for t, row in enumerate(snr):
        bought = collections.defaultdict(list)
        lp.at_most(1, [(("x", t, a), 1) for a in actions(s)])
        for a in actions(s):
            mode, senders, n = a
            links = own_links(s, row, n)
            x = ("x", t, a)
            rates = reference.rates(s, links, (mode, senders))
            if rates is None:
                continue
            bought["out", n].append((x, -rates[2]))
            if not s.traffic:  # the paper's two sum rates, all booked to user 0
                bought["direct", 0].append((x, -rates[0]))
                bought["in", 0, n].append((x, -rates[1]))
                continue
            for group in subsets(senders):
                direct = [(("d", t, a, u), 1) for u in group]
                lp.at_most(0, [*direct, (x, -C(sum(links[s.users + u] for u in group)))])
                if mode == 2:
                    stored = [(("s", t, a, u), 1) for u in group]
                    lp.at_most(0, [*direct, *stored, (x, -C(sum(links[u] for u in group)))])
            for u in senders:
                bought["direct", u].append((("d", t, a, u), -1))
                bought["in", u, n] += [(("s", t, a, u), -1)] * (mode == 2)
        for key in [("direct", u) for u in users] + [("in", u, n) for u in users for n in relays]:
            lp.at_most(0, [((*key, born, t), 1) for born in births(t)] + bought[key])
        lp.gains |= {("direct", u, born, t): 1 for u in users for born in births(t)}
        for n in relays:
            alive = range(max(0, t - depth + 1), t + 1)
            lp.at_most(0, [(("out", n, born, t), 1) for born in alive] + bought["out", n])
            for born in alive:
                lp.gains["out", n, born, t] = 1
                lp.at_most(0, [(("out", n, born, t), 1)] + [(v, -w) for v, w in held(n, born, t)])
            entering = [(("in", u, n, born, t), 1) for u in users for born in births(t)]
            inside = [term for born in alive for term in held(n, born, t)]
            lp.at_most(min(s.buffer_limit, 1e6), entering + inside)
    for born, u in itertools.product(range(slots), users if s.traffic else []):
        ways = [("direct", u), *(("in", u, n) for n in relays)]
        later = range(born, min(born + depth, slots))
        lp.at_most(arrivals[born][u], [((*way, born, t), 1) for way in ways for t in later])
    return lp.solve() / slots


def primal_lp(s, snr):
    """Return the long-run optimal throughput on sampled slots, from an LP.

    On average, each relay passes on no more than it gets, and no more than it can forward.
    """
    lp = Plain()
    flows = collections.defaultdict(list)
    for t, row in enumerate(snr):
        lp.at_most(1, [((t, a), 1) for a in actions(s)])
        for a in actions(s):
            rates = reference.rates(s, own_links(s, row, a[2]), a[:2]) or (0, 0, 0)
            lp.gains[t, a] = rates[0]
            for kind in (1, 2):
                flows[a[2], kind].append(((t, a), -rates[kind]))
    for relay, kind in itertools.product(range(s.relays), (1, 2)):
        lp.at_most(0, [(relay, 1), *flows[relay, kind]])
        lp.gains[relay] = 1
    return lp.solve() / len(snr)


@st.composite
def scenarios(draw, most_users=3, kinds=("traffic", "deadline", "relays")):
    """Generate scenarios with traffic, a deadline or several relays, for Hypothesis."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    kind = rng.choice(kinds)
    users = rng.integers(1, most_users + 1)
    relays = rng.integers(1, 4)
    relays = max(relays, 2 if kind == "relays" else 1)
    gains = [*rng.uniform(-12, -3, users * relays), *rng.uniform(-20, -8, users)]
    gains += [*rng.uniform(-15, 2, relays)]
    if rng.random() < 0.25:
        gains[rng.integers(len(gains))] = -math.inf
    k_relay = rng.integers(1, users + 1)
    traffic = {"arrival_rate": rng.uniform(0, 2, users), "packet_size": rng.choice([0.3, 2])}
    return Scenario(
        gains_db=gains,
        relays=relays,
        snr_db=rng.choice([10, 0, 25]),
        k_relay=k_relay,
        k_base=rng.integers(k_relay, users + 2),
        buffer_size=[None, None, 0, 0.7, 5][rng.integers(5)],
        subsets=rng.choice(["exact", "up_to"]).item(),
        deadline=None if kind == "relays" else rng.integers(1, 6),
        **traffic if kind == "traffic" else {"eligibility": ["every_user", "sum"][rng.integers(2)]},
    )
