"""What an agent sees: log2(1 + x) of each link's SNR, then of the backlog, as float32."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from marc_env.errors import InputError
from marc_env.rates import LN2, capacity, eligibility
from marc_env.scenario import Scenario

# Above any allowed SNR and any reachable backlog, and the same for every scenario.
HIGH = 64.0

# Rounding to float32 can break a tie between two sums. Reading the links to the relay this much
# lower keeps a tied A2 from looking eligible.
_SUM_MARGIN = 1e-5


def observation_space(scenario: Scenario) -> spaces.Box:
    """The `Box` of one observation."""
    return spaces.Box(0.0, HIGH, shape=(scenario.links + 1,), dtype=np.float32)


def action_space(scenario: Scenario) -> spaces.Discrete:
    """The `Discrete` of one action.

    It carries the scenario's `rules`, so a model that keeps its space knows what it was made for.
    """
    space: Any = spaces.Discrete(len(scenario.actions))
    space.rules = scenario.rules()
    return space


def require_plain(obs: NDArray[Any]) -> None:
    """Refuse observations that cannot be the environment's own, such as normalised ones."""
    if not obs.min() >= 0:
        raise InputError(
            f"the observation holds {obs.min()}, but it must be log2(1 + x), for x ≥ 0: "
            "do not normalise it, and give VecNormalize norm_obs=False"
        )


def encode(values: NDArray[Any]) -> NDArray[np.float32]:
    """Linear SNRs or backlogs as they appear in an observation."""
    return capacity(values).astype(np.float32, copy=False)


def decode(scenario: Scenario, obs: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Linear SNRs (batch, links) and backlogs (batch,) of observations (batch, links + 1)."""
    values = np.expm1(obs * LN2)
    if not scenario.every_user:
        values[:, : scenario.users] *= 1.0 - _SUM_MARGIN
    return values[:, :-1], values[:, -1]


def masks_from(scenario: Scenario, obs: NDArray[Any]) -> NDArray[np.bool_]:
    """The action masks (batch, actions) that belong to observations (batch, links + 1)."""
    return eligibility(scenario, decode(scenario, obs)[0].T).T
