"""Schedulers that read the table of what each action would deliver and move."""

from abc import abstractmethod

import numpy as np

from agents.analytic.solved import Solved
from agents.analytic.ties import BreaksTies, best_actions
from agents.base import Array
from marc_env import InputError, Scenario
from marc_env.cell.actions import DIRECT, FORWARD, STORE
from marc_env.cell.layout import Observation, capacity
from marc_env.envs.observation import read
from marc_env.rules.action_outcomes import Outcomes, batch_limit, outcomes
from marc_env.rules.action_rates import eligibility

# Float32 sums of the same bits in another order differ by about this much.
_TIE = 1e-5
# Without traffic, backpressure takes each user to hold what this many good slots could carry.
_SOURCE_SLOTS = 10


def rate_scale(scenario: Scenario) -> float:
    """The capacity at the strongest link's mean SNR: a size for bits that suits any scenario."""
    return float(capacity(scenario.mean_snr).max()) or 1.0


class TablePolicy(BreaksTies):
    """Takes the eligible action with the highest score. Subclasses write `scores`.

    Equal scores go to the lowest mode, then to the fewest senders, then to the strongest links, and
    last by turns. On a trace or a channel of your own, turns count slots, so pass `state` back.
    """

    @abstractmethod
    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        """A score for each action and slot, (actions, batch), for these `rows` of the batch."""

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        chosen, step = np.empty(len(obs), np.int64), batch_limit(self.scenario)
        for start in range(0, len(obs), step):
            rows = slice(start, start + step)
            seen = read(self.scenario, obs[rows])
            table = outcomes(self.scenario, seen)
            scores = np.where(table.eligible, self.scores(table, seen, rows), -np.inf)
            chosen[rows] = best_actions(self.scenario, seen, slot[rows], scores)
        return chosen


class MostDelivered(TablePolicy):
    """Delivers the most in this slot, by the given `modes`. A tie goes to storing more."""

    def __init__(self, scenario: Scenario, modes: tuple[int, ...] = (DIRECT, STORE, FORWARD)):
        super().__init__(scenario)
        self._allowed = np.isin(scenario.actions.modes, modes)[:, None]

    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        stored = table.into_relay.clip(min=0)
        return np.where(self._allowed, table.delivered + _TIE * stored, -np.inf)


class BackpressurePolicy(Solved, TablePolicy):
    """Maximises the bits moved, each weighted by the backlog it leaves less the one it joins.

    Users without a queue count as holding a constant backlog: ten slots' worth at the strongest
    link's mean SNR, or less if the buffer or the deadline allows less.
    """

    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        scenario, backlog = self.scenario, seen.queues.sum(axis=2).T
        net = table.change.sum(axis=2)
        pressure = -(net * backlog[table.places]).sum(axis=1)
        if scenario.traffic:
            return pressure
        slots = min(_SOURCE_SLOTS, (scenario.deadline or np.inf) / 2)
        source = min(slots * rate_scale(scenario), scenario.buffer_limit or np.inf)
        return pressure + source * (table.delivered + net[:, 0])  # the bits that left the users


class EDFPolicy(TablePolicy):
    """Earliest deadline first: moves the most of the most urgent bits, then of the next, and so on.

    A bit moves when it goes from a user to a relay, or reaches the base station.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if scenario.deadline is None:
            raise InputError("edf serves the earliest deadline first: give the scenario a deadline")

    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        moved = -table.change.clip(max=0).sum(axis=1)  # (actions, depth, batch)
        if not self.scenario.traffic:  # bits that are born now are the least urgent
            moved[:, -1] += table.delivered + table.into_relay
        running = table.eligible.copy()
        for bits in moved.swapaxes(0, 1):
            running &= bits >= (bits * running).max(axis=0) * (1 - _TIE)
        return np.where(running, table.delivered, -np.inf)


class MaxLinkPolicy(BreaksTies):
    """Max-link selection: the action whose links have the largest sum of SNRs.

    A2 counts the links to its relay, and the others those to the base station. A link out of an
    empty queue or into a full buffer does not count.
    """

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        scenario, actions = self.scenario, self.scenario.actions
        seen, store, forward = read(scenario, obs), actions.span[STORE], actions.span[FORWARD]
        crumbs = _TIE * scenario.rates[0] if scenario.rates else 0  # left by rounding a packet
        has_bits = np.ones_like(seen.to_base)
        if scenario.traffic:
            has_bits = seen.user_queues.sum(axis=2) > crumbs
        has_room = seen.backlog < scenario.buffer_limit * (1 - _TIE)
        strength = (seen.to_base * has_bits) @ actions.incidence.T
        heard = (seen.to_relay * has_bits[:, None] * has_room[..., None]) @ actions.store_senders.T
        strength[:, store] = heard.reshape(len(obs), -1)
        strength[:, forward] += (seen.backhaul * (seen.backlog > crumbs))[
            :, actions.relays[forward]
        ]
        scores = np.where(eligibility(scenario, seen.snr.T), strength.T, -1)
        return best_actions(scenario, seen, slot, scores)
