"""Any small cell without traffic as a finite MDP, on a channel with finitely many values."""

import functools
import itertools

import numpy as np

from marc_env.envs.observation import read


class Discrete:
    """An i.i.d. channel that shows one of a few rows of SNRs, all equally likely."""

    independent = True

    def __init__(self, rows):
        self.rows = rows

    def draw(self, rng, mean_snr, slots, envs, state):
        return self.rows[rng.integers(len(self.rows), size=(slots, envs))], None, None


def packet_channels(cell):
    """List the SNRs and the probability of each set of links that are up, on Rayleigh fading."""
    level = 2 ** cell.rates[0] - 1
    is_up = np.array(list(itertools.product([False, True], repeat=cell.links)))
    chance = np.exp(-level / cell.mean_snr)
    return is_up * float(level), np.where(is_up, chance, 1 - chance).prod(axis=1)


class FiniteMDP:
    """Backward induction over all queues that can arise, each as tuples (relays, buckets)."""

    def __init__(self, cell, snrs, chances):
        self.cell = cell
        self.chances = chances
        self.rates = [self.rates_on(snr) for snr in snrs]
        self.empty = ((0.0,) * cell.layout.depth,) * cell.relays
        self.value = functools.cache(self._value)
        self.move = functools.cache(self._move)

    def rates_on(self, snr):
        """List each action's relay, its reward before the queues count, and its flow."""
        cell = self.cell
        to_relay, to_base, backhaul = cell.layout.split(np.asarray(snr, float))
        result = []
        for mode, relay, users in cell.actions.triples:
            b = sum(to_base[user] for user in users)
            r = sum(to_relay[relay, user] for user in users)
            direct = np.log2(1 + b)
            flow = [0, np.log2(1 + r) - direct, -np.log2(1 + backhaul[relay] / (1 + b))][mode - 1]
            if mode == 2 and any(to_relay[relay, user] <= to_base[user] for user in users):
                direct = flow = 0
            result.append((relay, direct - cell.energy_price * (len(users) + (mode == 3)), flow))
        return result

    def _move(self, queues, relay, flow):
        """Return the bits forwarded less the cost of delay, and the queues after the slot."""
        after = np.array(queues)
        sent = np.diff(np.minimum(after[relay].cumsum(), max(-flow, 0)), prepend=0)
        after[relay] -= sent
        after[relay, -1] += min(max(flow, 0), self.cell.buffer_limit - after[relay].sum())
        if self.cell.deadline:
            after = np.column_stack([after[:, 1:], np.zeros(len(after))])
        reward = sent.sum() - self.cell.delay_price * after.sum()
        return reward, tuple(map(tuple, after.round(9).tolist()))

    def action_values(self, queues, rates, left):
        values = []
        for relay, reward, flow in rates:
            more, after = self.move(queues, relay, flow)
            values.append(reward + more + self.value(after, left))
        return values

    def _value(self, queues, slots):
        if slots == 0:
            return 0.0
        best = [max(self.action_values(queues, rates, slots - 1)) for rates in self.rates]
        return float(self.chances @ best)

    def action_values_of(self, obs, left):
        """Return Q* of each of a batch of observations, (batch, actions)."""
        seen = read(self.cell, obs)
        snrs = seen.snr
        if self.cell.rates:
            level = 2 ** self.cell.rates[0] - 1
            snrs = level * (snrs >= level)
        queues = [tuple(map(tuple, held.astype(float).round(5).tolist())) for held in seen.queues]
        pairs = zip(queues, snrs, strict=True)
        return np.array([self.action_values(held, self.rates_on(snr), left) for held, snr in pairs])
