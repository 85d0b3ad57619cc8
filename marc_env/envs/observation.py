"""A scenario's spaces, and its observations as agents read them. `layout` has their form."""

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
    """The `Box` of one observation."""
    return spaces.Box(0.0, HIGH, shape=(scenario.layout.width,), dtype=np.float32)


def action_space(scenario: Scenario) -> spaces.Discrete:
    """The `Discrete` of one action.

    It carries the scenario's `rules`, so a model that keeps its space knows what it was made for.
    """
    space: Any = spaces.Discrete(len(scenario.actions))
    space.rules = scenario.rules()
    return space


def read(scenario: Scenario, obs: Array) -> Observation:
    """`scenario.layout.read`, such that float32 rounding changes no eligibility and no rate."""
    seen = scenario.layout.read(obs)
    if scenario.rates is not None:
        keep_on_step(scenario, seen.snr, np.asarray(obs)[..., : scenario.links])
    elif not scenario.every_user:
        seen.to_relay[...] *= 1.0 - _SUM_MARGIN
    return seen


def decode(scenario: Scenario, obs: Array) -> tuple[Array, Array]:
    """The linear SNRs (batch, links) of observations, and all that the relays hold (batch,)."""
    seen = read(scenario, obs)
    return seen.snr, seen.backlog[:, 0] if scenario.layout.relays == 1 else seen.backlog.sum(1)


def masks_from(scenario: Scenario, obs: Array) -> NDArray[np.bool_]:
    """The action masks (batch, actions) that belong to a batch of observations."""
    return eligibility(scenario, read(scenario, obs).snr.T).T
