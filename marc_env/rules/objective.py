"""The reward of a slot: the bits delivered, less the prices of delay and of energy.

    reward = direct + forwarded − delay_price · bits waiting − energy_price · radios

The bits waiting are those in all queues after the slot, once expired bits are gone and before the
next arrivals. The radios are the action's users, plus the relay in A3, whether or not a bit moves.
Environments, solvers, baselines, scores and the default learner all read the reward here.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from marc_env.cell.actions import ActionSet
from marc_env.support import Array
from marc_env.support.jit import shared


@shared
def priced_reward(prices: Any, delivered: Any, waiting: Any, radios: Any) -> Any:
    """Return the reward: delivered bits less the costs of waiting bits and of sending radios.

    `prices` holds the cost of one waiting bit and that of one sending radio.
    """
    delay_price, energy_price = prices
    return delivered - delay_price * waiting - energy_price * radios


def bits_delivered(info: Mapping[str, Any]) -> Any:
    """Return the bits that reached the base station, from the info of a step."""
    return info["direct"] + info["forwarded"]


class Objective(NamedTuple):
    """The reward's delay and energy costs, available as `scenario.objective`.

    Attributes:
        delay_price: the cost of one bit that waits for one slot.
        energy_price: the cost of one radio that sends for one slot.

    Examples:
        >>> from marc_env import make_scenario
        >>> scenario = make_scenario("Paper-v0", delay_price=0.25, energy_price=0.5, idle=True)
        >>> scenario.objective.action_cost(scenario.actions)[:2].tolist()
        [0.0, 1.0]
        >>> scenario.objective.holding_cost(3.0)
        0.75
    """

    delay_price: float = 0.0
    energy_price: float = 0.0

    @property
    def priced(self) -> bool:
        """Whether the reward charges for delay or energy, and so is not the throughput."""
        return bool(self.delay_price or self.energy_price)

    def action_cost(self, actions: ActionSet) -> Array:
        """Return each action's energy cost, (actions,), which is paid even if it is ineligible."""
        return self.energy_price * actions.radios

    def holding_cost(self, queues: Any) -> Any:
        """Return the delay cost of the bits left in `queues` after a slot, element by element.

        The cost is linear, so it may be summed over queues before or after this call.
        """
        return self.delay_price * queues

    def reward(self, info: Mapping[str, Any]) -> Any:
        """Return the environment's reward for a step, from its info, single or vector."""
        if not self.priced:
            return bits_delivered(info)
        return priced_reward(self, bits_delivered(info), info["waiting"], info["radios"])
