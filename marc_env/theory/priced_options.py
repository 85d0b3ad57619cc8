"""The undominated actions of a slot when the reward has prices.

`options.shortlist` takes energy to be free, and a buffered bit to be worth from 0 to 1. Here:

- Each action pays for its energy, so fewer senders may be better. Column 0 is the best action that
  moves no bits in a buffer: an A1, or an A2 that is not eligible, if that is the cheapest.
- With a delay price, a buffered bit may be worth any amount below 0. An A2 then dominates another
  only if it stores no more. Every A3 is kept, since weaker senders let the relay forward more.

`Options` always hold the plain rates. `net_of_energy` turns their direct rates into rewards.
"""

from typing import Any

import numpy as np

from marc_env.cell.actions import FORWARD
from marc_env.cell.links import MAX_RELAYS
from marc_env.rules.action_rates import action_rates
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel
from marc_env.theory.options import Options, every_action, shortlist

_CHUNK_VALUES = 100_000  # actions × slots whose rates are computed at once
_MOST_FLOWS = 2**19  # actions × slots that a grid is spaced by


def priced_shortlist(scenario: Scenario, snr: Array) -> Options:
    """Return the undominated actions under delay and energy costs, for SNRs (slots, links)."""
    if not scenario.objective.priced:
        return shortlist(scenario, snr)
    step = max(_CHUNK_VALUES // len(scenario.actions), 16)
    parts = []
    for start in range(0, len(snr), step):
        by_link = snr[start : start + step].T.astype(np.float64, order="C")
        direct, flow, _ = action_rates(scenario, by_link)
        parts.append(undominated(scenario, direct, flow))
    return _joined(parts)


def undominated(scenario: Scenario, direct: Array, flow: Array) -> Options:
    """Return the undominated actions, given every action's rates (actions, slots).

    Of several actions with the same rates and cost, only the first is sure to be kept.
    """
    actions = scenario.actions
    count, slots = direct.shape
    options = Options(
        direct=np.zeros((slots, count)),
        flow=np.zeros((slots, count)),
        action=np.zeros((slots, count), np.int32),
        used=np.empty(slots, np.int32),
    )
    groups = actions.modes.astype(np.int64) * MAX_RELAYS + actions.relays
    rule = scenario.objective.action_cost(actions), groups, scenario.delay_price > 0
    rates = np.ascontiguousarray(direct, np.float64), np.ascontiguousarray(flow, np.float64)
    _select(rates, rule, (np.empty(count), np.empty(count)), tuple(options))
    width = options.used.max()
    direct, flow, action = (np.ascontiguousarray(field[:, :width]) for field in options[:3])
    return Options(direct, flow, action, options.used)


def net_of_energy(scenario: Scenario, options: Options) -> Options:
    """Return the candidate actions with their energy cost taken off their direct rates."""
    if not scenario.energy_price:
        return options
    cost = scenario.objective.action_cost(scenario.actions)
    return options._replace(direct=options.direct - cost[options.action])


def forward_options(scenario: Scenario) -> int:
    """Estimate how many forwarding actions remain in a slot after dominated ones are pruned."""
    forward = scenario.actions.span[FORWARD]
    return forward.stop - forward.start if scenario.delay_price else scenario.relays


def spacing_options(scenario: Scenario, snr: Array) -> Options:
    """Return all actions of a subsample of slots, whose rates set the backlog grid's spacing.

    High delay or energy costs prune all relaying actions, but the regret needs values at every
    backlog that an agent may reach.
    """
    step = -(-len(snr) * len(scenario.actions) // _MOST_FLOWS)
    return every_action(scenario, snr[::step])


def _joined(parts: list[Options]) -> Options:
    """Concatenate the candidate actions of consecutive slots, padded to one width."""
    if len(parts) == 1:
        return parts[0]
    width = max(part.action.shape[1] for part in parts)
    padded = [
        [np.pad(field, [(0, 0), (0, width - field.shape[1])]) for field in part[:3]] + [part.used]
        for part in parts
    ]
    return Options(*map(np.concatenate, zip(*padded, strict=True)))


@kernel
def _select(rates: Any, rule: Any, front: Any, out: Any) -> None:
    """Fill `out` with each slot's undominated actions, under delay and energy costs.

    An action's score is linear in a buffered bit's marginal value, so actions of one mode and relay
    are compared at the two ends of that value's range. `front` is scratch space for the Pareto
    front.
    """
    all_direct, all_flow = rates
    cost, groups, prices_delay = rule
    at_low, at_high = front
    direct, flow, action, used_in_slot = out
    for n in range(len(used_in_slot)):
        resting = -np.inf
        for index in range(len(cost)):
            reward = all_direct[index, n] - cost[index]
            if all_flow[index, n] == 0 and reward > resting:
                resting = reward
                action[n, 0] = index
        start = 1  # the first column of the group's Pareto front
        used = 1
        for index in range(1, len(cost)):
            if groups[index] != groups[index - 1]:
                start = used
            moved = all_flow[index, n]
            if prices_delay and moved < 0:
                action[n, used] = index
                used += 1
                continue
            reward = all_direct[index, n] - cost[index]
            low = -moved if prices_delay else reward
            high = reward + abs(moved)
            is_dominated = moved == 0 or high <= resting
            for k in range(start, used):
                is_dominated |= (at_low[k] >= low) & (at_high[k] >= high)
            if is_dominated:
                continue
            # Drop the actions that the new one dominates, and then append it.
            kept = start
            for k in range(start, used):
                at_low[kept] = at_low[k]
                at_high[kept] = at_high[k]
                action[n, kept] = action[n, k]
                kept += (at_low[k] > low) | (at_high[k] > high)
            for k in range(kept, used):
                action[n, k] = 0
            at_low[kept] = low
            at_high[kept] = high
            action[n, kept] = index
            used = kept + 1
        for k in range(used):
            direct[n, k] = all_direct[action[n, k], n]
            flow[n, k] = all_flow[action[n, k], n]
        used_in_slot[n] = used
