"""The paper's model written again, slowly and literally, for the tests to compare with.

`s` is a scenario, an action is a pair (mode, users), and SNRs are linear.
"""

import itertools
import math

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import linprog

from marc_env import Scenario

# Gains in dB of three cells, each with three users and one relay.
P = [-11, -9, -8, -12, -13, -15, -10]
S = [-10, -9, -8, -16, -13, -15, 0]
WEAK_RELAY = [-5, -5, -5, -12, -13, -15, -30]


def C(x):
    """Return the capacity of the SNR `x`, in bits per symbol."""
    return math.log2(1 + x)


def actions(s):
    """List the scenario's actions as (mode, users), in the environment's order."""

    def subsets(mode, least, most):
        """List one mode's actions, with `most` users or with `least` to `most`."""
        sizes = range(least, most + 1) if s.subsets == "up_to" else [most]
        return [(mode, c) for k in sizes for c in itertools.combinations(range(s.users), k)]

    return (
        [(1, ())] * s.idle
        + subsets(1, 1, min(s.k_base, s.users))
        + subsets(2, 1, s.k_relay)
        + subsets(3, 0, s.k_base - 1)
    )


def rates(s, snr, action):
    """Return an action's (direct, storing, forwarding) rates, or None if it is not eligible."""
    mode, users = action
    b = sum(snr[s.users + u] for u in users)
    r = sum(snr[u] for u in users)
    if mode == 2:
        groups = [users]
        if s.eligibility == "every_user":  # the paper's formula: every subset of the senders
            groups = [c for k in range(1, len(users) + 1) for c in itertools.combinations(users, k)]
        if not all(sum(snr[u] for u in g) > sum(snr[s.users + u] for u in g) for g in groups):
            return None
    return C(b), (C(r) - C(b)) * (mode == 2), C(snr[-1] / (1 + b)) * (mode == 3)


def radios(action):
    """Count the radios that send in an action: its users, and in A3 the relay."""
    return len(action[1]) + (action[0] == 3)


def step(s, snr, action, backlog):
    """Play one slot, and return the reward and the new backlog."""
    direct, gain, relay = rates(s, snr, action) or (0, 0, 0)
    sent = min(backlog, relay)
    after = backlog + min(gain, s.buffer_limit - backlog) - sent
    return direct + sent - s.delay_price * after - s.energy_price * radios(action), after


def best_sequence(s, snr, backlog=0.0):
    """Return the most reward that any sequence of actions earns on `snr`, by brute force."""
    if not len(snr):
        return 0.0
    outcomes = {step(s, snr[0], action, backlog) for action in actions(s)}
    return max(reward + best_sequence(s, snr[1:], after) for reward, after in outcomes)


def rate_table(s, snr):
    """Return every action's `rates` in every slot, (slots, actions, 3), and 0 if not eligible."""
    return np.array([[rates(s, row, a) or (0, 0, 0) for a in actions(s)] for row in snr])


def primal_lp(s, snr):
    """Solve the paper's relaxed problem on sampled slots, and return its throughput.

    The buffer's only constraint is that the bits stored cover those forwarded, on average.
    """
    table = rate_table(s, snr)
    slots, count, _ = table.shape
    direct, gain, relay = table.reshape(-1, 3).T
    shares = np.hstack([np.kron(np.eye(slots), np.ones(count)), np.zeros((slots, 1))])
    limits = np.vstack([shares, np.append(-gain, 1), np.append(-relay, 1)])
    return -linprog(-np.append(direct, 1), limits, [1] * slots + [0, 0]).fun / slots


def hindsight_lp(s, snr):
    """Return the hindsight bound on the throughput, from a dense LP over every action."""
    table = rate_table(s, snr)
    slots, count, _ = table.shape
    eye = np.eye(slots)
    zero = np.zeros((slots, slots))
    before = np.tri(slots, k=-1)
    per_slot = np.kron(eye, np.ones(count))
    direct, gain, relay = table.reshape(-1, 3).T
    limits = np.block(
        [
            [per_slot, zero, zero],
            [-per_slot * gain, eye, zero],
            [-per_slot * relay, zero, eye],
            [0 * per_slot, -before, eye + before],
            [0 * per_slot, eye + before, -before],
        ]
    )
    bounds = np.repeat([1, 0, 0, 0, min(s.buffer_limit, 1e6)], slots)
    return (
        -linprog(-np.concatenate([direct, np.zeros(slots), np.ones(slots)]), limits, bounds).fun
        / slots
    )


def fading(s, slots, seed=0):
    """Draw i.i.d. Rayleigh-faded SNRs around the scenario's means, (slots, links)."""
    return np.random.default_rng(seed).exponential(size=(slots, s.links)) * s.mean_snr


@st.composite
def prices(draw):
    """Generate the keywords of a priced reward, for Hypothesis."""
    delay_price, energy_price = draw(st.sampled_from([(0.1, 0), (0, 0.4), (0.03, 0.8), (2, 3)]))
    return {"delay_price": delay_price, "energy_price": energy_price, "idle": draw(st.booleans())}


@st.composite
def scenarios(draw, most_users=4):
    """Generate scenarios with one relay and no deadline, for Hypothesis."""
    users = draw(st.integers(1, most_users))
    k_relay = draw(st.integers(1, users))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    gains = [*rng.uniform(-12, -3, users), *rng.uniform(-20, -8, users), rng.uniform(-15, 2)]
    if draw(st.integers(0, 4)) == 4:
        gains[rng.integers(len(gains))] = -math.inf
    return Scenario(
        gains_db=gains,
        snr_db=draw(st.sampled_from([10, -10, 0, 25, 40])),
        k_relay=k_relay,
        k_base=draw(st.integers(k_relay, users + 1)),
        buffer_size=draw(st.sampled_from([None, 0, 0.7, 5, 1000])),
        eligibility=draw(st.sampled_from(["every_user", "sum"])),
        subsets=draw(st.sampled_from(["exact", "up_to"])),
    )
