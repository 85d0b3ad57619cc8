"""BA and MML, the paper's comparison schemes, reconstructed from its description.

Both serve one user a slot in turn, in the K = 1, 1 form of a scenario. There, action m is user m's
A1, action M + m is its A2, and action 2M is the lone A3.
"""

import numpy as np

from agents.analytic.expert import lambda_scores
from agents.analytic.shortlisted import best_option
from agents.analytic.solved import Solved
from agents.base import Array
from marc_env import InputError, Scenario
from marc_env.envs.observation import read
from marc_env.rules.action_rates import action_rates
from marc_env.theory import coverage
from marc_env.theory.cache import cached
from marc_env.theory.long_run.multiplier import LambdaSolution, solve_options
from marc_env.theory.options import Options, from_rates
from marc_env.theory.sampling import PARTS, observed_slots

_SAMPLE_VALUES = 2**20
_SLOTS_FOR_MEANS = 4096


def single_user_form(scenario: Scenario) -> Scenario:
    """Return the scenario restricted to one sender a slot and no idling, on the same channels."""
    if scenario.idle:  # neither scheme ever idles
        scenario = scenario.replace(idle=False)
    return scenario.replace(k_relay=1, k_base=1)


def serving_order(scenario: Scenario) -> Array:
    """Return the users' round-robin order: from the weakest link to the relay upward.

    Who follows whom changes what the buffer holds, so the order must not come from their numbers.
    Equal links go by the direct link, and then by the traffic.
    """
    mean_snr = scenario.mean_snr
    if scenario.channel is not None:  # it need not keep to the scenario's means
        mean_snr = observed_slots(scenario, _SLOTS_FOR_MEANS, 0).mean(axis=0)
    to_relay, to_base, _ = scenario.layout.split(mean_snr)
    traffic = np.broadcast_to(scenario.arrival_rate if scenario.traffic else 0, scenario.users)
    return np.lexsort([traffic, to_base, to_relay[0]])


class _RoundRobin(Solved):
    """The base class of the schemes that serve one user a slot, in turn, with one relay."""

    counts_slots = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        covered = {*coverage.NETWORK, *coverage.PRICES} - {"relays", "rates"}
        coverage.require(scenario, covered, type(self).__name__, "use 'max_link'")
        if scenario.k_base != 1:
            raise InputError(
                f"{type(self).__name__} serves one user a slot, but k_base={scenario.k_base}: "
                "play it on scenario.replace(k_relay=1, k_base=1)"
            )
        if scenario.idle:
            raise InputError(
                f"{type(self).__name__} never idles: play it on scenario.replace(idle=False)"
            )
        self._order = serving_order(scenario)

    def _served(self, slot: Array) -> Array:
        """Return the user whose turn it is in each episode's `slot`, (batch,)."""
        return self._order[slot % self.scenario.users]


class BAPolicy(_RoundRobin):
    """The paper's BA baseline: serves users in round robin, and picks modes by the Lagrangian.

    It chooses among the served user's direct transmission (A1), that user's transmission to the
    relay (A2) and the relay's forwarding (A3). Its own multiplier λ balances the relay's arrivals
    and departures. It counts slots, so pass `state` back to `predict`.

    Args:
        scenario: one relay, one sender a slot (`k_relay = k_base = 1`) and no fixed-rate packets.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.solution = _balance(scenario)

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Choose direct, store or forward for the scheduled user, by the Lagrangian score."""
        scenario = self.scenario
        solution = self.solution
        seen = read(scenario, obs)
        options = _served_options(scenario, seen.snr, self._served(slot))
        scores = lambda_scores(scenario, options, seen.backlog, solution.lam, solution.reserve)
        # Equivalent actions belong to other users, whose turn it is not.
        return best_option(scenario, seen, slot, options, scores, find_twins=False)


class MMLPolicy(_RoundRobin):
    """The paper's MML scheme: serves users in round robin, over the strongest of three links.

    They are the served user's links to the base station and to the relay, and the relay's link. The
    link into a full buffer and the link out of an empty one are left out. It counts slots, so pass
    `state` back to `predict`.

    Args:
        scenario: one relay, one sender a slot (`k_relay = k_base = 1`) and no fixed-rate packets.
    """

    def act(self, obs: Array, slot: Array, deterministic: bool) -> Array:
        """Return the action of the strongest usable link: the served user's two, or the relay's."""
        users = self.scenario.users
        rows = np.arange(len(obs))
        seen = self.scenario.layout.read(obs)
        user = self._served(slot)
        backlog = seen.backlog[:, 0]
        has_room = backlog < self.scenario.buffer_limit * (1 - 1e-6)
        links = [
            seen.to_base[rows, user],
            seen.to_relay[rows, 0, user] * has_room,
            seen.backhaul[:, 0] * (backlog > 0),
        ]
        return np.choose(np.argmax(links, axis=0), [user, users + user, 2 * users])


def _served_options(scenario: Scenario, snr: Array, user: Array) -> Options:
    """Return each slot's candidate actions: `user` sends directly or stores, or the relay sends."""
    direct, flow, _ = action_rates(scenario, snr.T)
    action = np.arange(len(direct))[:, None]
    served = (action % scenario.users == user) | (action == len(direct) - 1)
    return from_rates(scenario, np.where(served, direct, -1.0), flow * served)


@cached(LambdaSolution)
def _balance(scenario: Scenario) -> LambdaSolution:
    """Solve for the multiplier λ at which the relay's flows balance, with round-robin users."""
    samples = 1 << ((_SAMPLE_VALUES // scenario.links).bit_length() - 1)  # a power of two
    snr = observed_slots(scenario, samples, 0)
    turns = np.arange(len(snr))
    if scenario.trace is None:  # unbroken runs of the sample keep their balance
        turns = turns // PARTS * scenario.users // (len(snr) // PARTS)
    served = serving_order(scenario)[turns % scenario.users]
    return solve_options(_served_options(scenario, snr, served), "bracket", scenario.trace is None)
