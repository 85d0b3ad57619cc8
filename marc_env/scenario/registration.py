"""Making the scenario of a registered id, and adding the ids to Gymnasium's registry."""

from typing import Any

import gymnasium as gym

from marc_env.errors import choice
from marc_env.scenario.checked import EPISODE_SLOTS, Scenario
from marc_env.scenario.gains import warn_if_idle, warn_of_idle_gains
from marc_env.scenario.ids import DEFAULT_ID, SCENARIOS


def full_id(env_id: str) -> str:
    """Return the registered id for a name, which may omit `marc/` and be in any letter case.

    A leading `marc_env:` is ignored, and an unknown name raises an `InputError`.
    """
    name = str(env_id).removeprefix("marc_env:")
    name = name if "/" in name else f"marc/{name}"
    known = {env_id.lower(): env_id for env_id in SCENARIOS}
    return choice("environment id", known.get(name.lower(), name), SCENARIOS)


def make_scenario(env_id: str = DEFAULT_ID, **changes: Any) -> Scenario:
    """Make the scenario of a registered id, optionally with some keywords changed.

    Args:
        env_id: a registered id, such as "marc/SmallBuffer-v0". The "marc/" may be left out.
        **changes: keywords of `Scenario`, which override those of the id.

    Returns:
        The checked scenario.

    Examples:
        >>> scenario = make_scenario("SmallBuffer-v0", snr_db=15)
        >>> scenario.users, scenario.buffer_size, scenario.snr_db
        (3, 5.0, 15.0)
    """
    if changes.get("trace") is not None:
        warn_if_idle(changes.keys() - {"snr_db"})  # `Scenario` warns of that one
    scenario = Scenario(**SCENARIOS[full_id(env_id)] | changes)
    if scenario.placements is not None and "gains_db" in changes:
        warn_of_idle_gains()
    return scenario


def register() -> None:
    """Register the built-in scenarios, such as marc/Paper-v0, with Gymnasium."""
    for env_id, keywords in SCENARIOS.items():
        gym.register(
            env_id,
            entry_point="marc_env:MarcEnv",
            vector_entry_point="marc_env:MarcVectorEnv",
            max_episode_steps=EPISODE_SLOTS,
            kwargs=dict(keywords),
        )
