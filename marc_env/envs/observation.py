"""A scenario's Gymnasium spaces, and the decoding of its observations for agents.

`marc_env.cell.layout` defines which value of an observation is which.
"""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from marc_env.cell.layout import Observation, encode, require_plain
from marc_env.rules.action_rates import eligibility
from marc_env.rules.reception import keep_on_step
from marc_env.scenario import Scenario
from marc_env.support import Array

__all__ = [
    "HIGH",
    "action_space",
    "decode",
    "encode",
    "masks_from",
    "observation_space",
    "read",
    "require_plain",
]

# Above any allowed SNR and any reachable backlog, and the same for every scenario.
HIGH = 64.0

# Rounding to float32 can break a tie between two sums. Reading the links to the relay this much
# lower keeps a tied A2 from looking eligible.
_SUM_MARGIN = 1e-5


def observation_space(scenario: Scenario) -> spaces.Box:
    """Return the `Box` space of one observation of this scenario."""
    return spaces.Box(0.0, HIGH, shape=(scenario.layout.width,), dtype=np.float32)


def action_space(scenario: Scenario) -> spaces.Discrete:
    """Return the `Discrete` action space of this scenario.

    It carries the scenario's `rules`, so a saved model records the dynamics it trained on.
    """
    space: Any = spaces.Discrete(len(scenario.actions))
    space.rules = scenario.rules()
    return space


def read(scenario: Scenario, obs: Array) -> Observation:
    """Convert observations, which hold log2(1 + x), back to linear SNRs and queued bits.

    This is `scenario.layout.read`, corrected so that float32 rounding changes neither the action
    mask nor, with fixed-rate packets, the rate that a link supports.
    """
    seen = scenario.layout.read(obs)
    if scenario.rates is not None:
        keep_on_step(scenario, seen.snr, np.asarray(obs)[..., : scenario.links])
    elif not scenario.every_user:
        seen.to_relay[...] *= 1.0 - _SUM_MARGIN
    return seen


def decode(scenario: Scenario, obs: Array) -> tuple[Array, Array]:
    """Convert observations to linear SNRs (batch, links) and the relays' total bits (batch,)."""
    seen = read(scenario, obs)
    if scenario.layout.relays == 1:
        return seen.snr, seen.backlog[:, 0]
    return seen.snr, seen.backlog.sum(axis=1)


def masks_from(scenario: Scenario, obs: Array) -> NDArray[np.bool_]:
    """Return the action masks (batch, actions) that follow from the SNRs in some observations."""
    return eligibility(scenario, read(scenario, obs).snr.T).T
