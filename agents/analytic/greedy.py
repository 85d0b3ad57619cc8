"""`TablePolicy`, which scores every action's outcome, and the textbook scheduling rules."""

from abc import abstractmethod

import numpy as np

from agents.analytic.solved import Solved
from agents.analytic.ties import BreaksTies, best_actions
from agents.base import Array
from marc_env import InputError, Scenario
from marc_env.cell.actions import DIRECT, FORWARD, STORE
from marc_env.cell.layout import Observation, capacity
from marc_env.envs.observation import read
from marc_env.rules.action_outcomes import (
    Outcomes,
    action_rewards,
    batch_limit,
    outcomes,
    worth_trying,
)
from marc_env.rules.action_rates import eligibility

# Float32 sums of the same bits in another order differ by about this much.
_TIE = 1e-5
# Without traffic, backpressure takes each user to hold what this many good slots could carry.
_SOURCE_SLOTS = 10


def rate_scale(scenario: Scenario) -> float:
    """Return the capacity at the strongest link's mean SNR, as the scenario's unit for bits."""
    return float(capacity(scenario.mean_snr).max()) or 1.0


class TablePolicy(BreaksTies):
    """The base class of a scheduler that scores each action from its outcome in this slot.

    A subclass writes `scores`, and the eligible action with the highest score is taken. Ties go to
    direct before store before forward, then to the fewest senders, then to the strongest links, and
    last by round robin. On a measured SNR trace or a custom channel, that counts slots, so pass
    `state` back to `predict`.

    Args:
        scenario: the scenario to act in.

    Examples:
        Count a buffered bit as half a delivered one. The user's link to the relay carries 4 bits,
        and its direct link 1, so the policy stores (mode 2).

        >>> from agents import TablePolicy
        >>> from marc_env import Scenario
        >>> class HalfPrice(TablePolicy):
        ...     def scores(self, table, seen, rows):
        ...         return table.delivered + 0.5 * table.into_relay
        >>> scenario = Scenario(gains_db=[0, 0, 0], k_relay=1, k_base=1)
        >>> observation = scenario.layout.write([15, 1, 3])  # the SNRs of U1R, U1B and RB
        >>> action, _ = HalfPrice(scenario).predict(observation)
        >>> int(scenario.actions[int(action)].mode)
        2
    """

    @abstractmethod
    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        """Score every action for each of some observations.

        Args:
            table: the action outcomes: the bits that each action would deliver and move.
            seen: the observations, as SNRs and queues.
            rows: which rows of `predict`'s batch these are. A large batch comes in several parts.

        Returns:
            The scores, (actions, batch). Those of ineligible actions are ignored.
        """

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Take the eligible action with the highest score, for each observation of a batch.

        Args:
            obs: the observations, (batch, layout.width).
            slot: how many slots each episode has played, (batch,), for breaking ties.
            deterministic: ignored.

        Returns:
            The actions' numbers, (batch,).
        """
        chosen = np.empty(len(obs), np.int64)
        step = batch_limit(self.scenario)
        for start in range(0, len(obs), step):
            rows = slice(start, start + step)
            seen = read(self.scenario, obs[rows])
            table = outcomes(self.scenario, seen)
            scores = np.where(self._considered(table), self.scores(table, seen, rows), -np.inf)
            chosen[rows] = best_actions(self.scenario, seen, slot[rows], scores)
        return chosen

    def _considered(self, table: Outcomes) -> Array:
        """Return the mask of the actions that the policy may choose, (actions, batch)."""
        return table.eligible


class RewardPolicy(TablePolicy):
    """The base class of a scheduler whose action scores include the delay and energy costs."""

    def _considered(self, table: Outcomes) -> Array:
        """Return the mask of the actions that the policy may choose, (actions, batch).

        Beside the eligible ones, it allows an ineligible store action that saves energy.
        """
        return worth_trying(self.scenario, table)


class MostRewarded(RewardPolicy):
    """Takes the action with the highest reward in this slot; in a tie, stores more."""

    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        """Score the actions by their rewards, plus a tiny bonus for stored bits."""
        return action_rewards(self.scenario, seen, table) + _TIE * table.into_relay.clip(min=0)


class MostDelivered(TablePolicy):
    """Takes the action that delivers the most bits in this slot; in a tie, stores more.

    `modes` limits the choice to direct, store or forward actions.
    """

    def __init__(self, scenario: Scenario, modes: tuple[int, ...] = (DIRECT, STORE, FORWARD)):
        super().__init__(scenario)
        self._allowed = np.isin(scenario.actions.modes, modes)[:, None]

    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        """Score the allowed actions by their delivered bits, plus a tiny bonus for stored ones."""
        stored = table.into_relay.clip(min=0)
        return np.where(self._allowed, table.delivered + _TIE * stored, -np.inf)


class BackpressurePolicy(Solved, TablePolicy):
    """Backpressure scheduling: maximises the bits moved, weighted by the backlog differential.

    That is the backlog of the queue that a bit leaves, less that of the queue that it joins.
    Users without a queue count as holding a constant backlog: ten slots' bits at the strongest
    link's mean SNR, or less if the buffer or the deadline allows less.

    Args:
        scenario: the scenario to act in.
    """

    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        """Score each action by −Σ backlog × change of backlog, over the queues that it touches."""
        scenario = self.scenario
        backlog = seen.queues.sum(axis=2).T
        net_change = table.change.sum(axis=2)
        pressure = -(net_change * backlog[table.places]).sum(axis=1)
        if scenario.traffic:
            return pressure
        slots = min(_SOURCE_SLOTS, (scenario.deadline or np.inf) / 2)
        user_backlog = min(slots * rate_scale(scenario), scenario.buffer_limit or np.inf)
        sent_by_users = table.delivered + net_change[:, 0]
        return pressure + user_backlog * sent_by_users


class EDFPolicy(TablePolicy):
    """Earliest deadline first: moves the most of the most urgent bits, then of the next, and so on.

    A bit moves when it goes from a user to a relay, or reaches the base station.

    Args:
        scenario: the scenario to act in, which must have a deadline.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if scenario.deadline is None:
            raise InputError("edf serves the earliest deadline first: give the scenario a deadline")

    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        """Score actions by earliest deadline first, comparing the bits moved at each urgency.

        The actions that move the most of the most urgent bits, then of the next, and so on, score
        their delivered bits. The others score −inf.
        """
        moved = -table.change.clip(max=0).sum(axis=1)  # (actions, depth, batch)
        if not self.scenario.traffic:  # bits that are born now are the least urgent
            moved[:, -1] += table.delivered + table.into_relay
        remaining = table.eligible.copy()
        for bits in moved.swapaxes(0, 1):
            remaining &= bits >= (bits * remaining).max(axis=0) * (1 - _TIE)
        return np.where(remaining, table.delivered, -np.inf)


class MaxLinkPolicy(BreaksTies):
    """Max-link selection: the action whose links have the largest sum of SNRs.

    A store action counts the links to its relay, and other actions those to the base station. A
    link out of an empty queue or into a full buffer does not count.

    Args:
        scenario: the scenario to act in.
    """

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the eligible action whose usable links have the largest sum of SNRs."""
        scenario = self.scenario
        actions = scenario.actions
        seen = read(scenario, obs)
        residue = _TIE * scenario.rates[0] if scenario.rates else 0  # left by rounding a packet
        has_bits = np.ones_like(seen.to_base)
        if scenario.traffic:
            has_bits = seen.user_queues.sum(axis=2) > residue
        has_room = seen.backlog < scenario.buffer_limit * (1 - _TIE)

        strength = (seen.to_base * has_bits) @ actions.incidence.T  # (batch, actions)
        to_relay = seen.to_relay * has_bits[:, None] * has_room[..., None]
        store = actions.span[STORE]
        strength[:, store] = (to_relay @ actions.store_senders.T).reshape(len(obs), -1)
        backhaul = seen.backhaul * (seen.backlog > residue)
        forward = actions.span[FORWARD]
        strength[:, forward] += backhaul[:, actions.relays[forward]]
        scores = np.where(eligibility(scenario, seen.snr.T), strength.T, -1)
        return best_actions(scenario, seen, slot, scores)
