"""Random cells whose channels hardly vary, and their optimum by brute force."""

import functools
import math

import numpy as np

from marc_env import Scenario


class Constant:
    """A channel whose SNRs are always their means."""

    independent = True

    def draw(self, rng, mean_snr, slots, envs, state):
        return np.tile(mean_snr, (slots, envs, 1)), None, None


def steady_cell(seed, constant=False):
    """One user, with a `Constant` channel, or else with a high SNR or a large Rician factor."""
    rng = np.random.default_rng(seed)
    kind = seed % 6
    relays = [1, 2, rng.integers(1, 3), rng.integers(1, 4), rng.integers(1, 3), 1][kind]
    size = rng.choice([0.5, 1, 2, 3, 7]).item()
    deadline = rng.integers(2, 5).item()
    limits = [
        {"buffer_size": size},
        {"buffer_size": size},
        {"deadline": deadline},
        {"rates": [1], **[{"buffer_size": math.ceil(size)}, {"deadline": deadline}][seed // 6 % 2]},
        {"deadline": deadline, "buffer_size": size},
        {"buffer_size": [None, 20][seed // 6 % 2]},
    ][kind]
    direct = rng.choice([-math.inf, rng.uniform(-35, -15)])
    gains = [*rng.uniform(-12, 4, relays), direct, *rng.uniform(-12, 4, relays)]
    if constant:
        channel = {"channel": Constant(), "snr_db": rng.choice([5, 10, 20]).item()}
    elif rng.random() < 0.5:
        channel = {"snr_db": rng.choice([30, 40, 60]).item()}
    else:
        channel = {"rician_k": rng.choice([30, 1e3, 1e6]).item()}
    return Scenario(gains_db=gains, relays=int(relays), k_relay=1, k_base=1, **limits, **channel)


def constant_optimum(cell, horizon):
    """The optimal bits per slot of one user on the mean SNRs, over all sequences of actions."""
    rates = np.log2(1 + cell.mean_snr)
    if cell.rates:
        rates = np.where(rates >= cell.rates[0], cell.rates[0], 0)
    to_relay, direct, backhaul = rates[: cell.relays], rates[cell.relays], rates[cell.relays + 1 :]

    def outcomes(held):
        """Each action's reward, and what the relays then hold: (relays, buckets), oldest first."""
        yield direct, np.array(held)
        for relay in range(cell.relays):
            if to_relay[relay] > direct:
                after = np.array(held)
                room = cell.buffer_limit - after[relay].sum()
                after[relay, -1] += min(to_relay[relay] - direct, room)
                yield direct, after
            after = np.array(held)
            sent = np.diff(np.minimum(after[relay].cumsum(), backhaul[relay]), prepend=0)
            after[relay] -= sent
            yield sent.sum(), after

    @functools.cache
    def successors(held):
        result = []
        for reward, after in outcomes(held):
            if cell.deadline:
                after = np.column_stack([after[:, 1:], np.zeros(cell.relays)])
            result.append((reward, tuple(map(tuple, after.round(9).tolist()))))
        return result

    best = {((0.0,) * cell.layout.depth,) * cell.relays: 0.0}
    for _ in range(horizon):
        reached = {}
        for held, bits in best.items():
            for reward, after in successors(held):
                reached[after] = max(reached.get(after, 0.0), bits + reward)
        best = reached
    return max(best.values()) / horizon
