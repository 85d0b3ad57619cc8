"""The registered ids. A change to what an id's agent sees or earns needs a new `-vN`."""

from typing import Any

import gymnasium as gym

from marc_env.errors import choice
from marc_env.scenario import EPISODE_SLOTS, Scenario, warn_if_idle

_STRONG_RELAY = {"gains_db": [-10, -9, -8, -16, -13, -15, 0]}
_SMALL_BUFFER = {**_STRONG_RELAY, "buffer_size": 5}

SCENARIOS: dict[str, dict[str, Any]] = {
    "marc/Paper-v0": {},
    "marc/StrongRelay-v0": _STRONG_RELAY,
    "marc/SmallBuffer-v0": _SMALL_BUFFER,
    "marc/LargeCell-v0": {
        "gains_db": [
            *(-11, -9, -8, -10, -12, -7, -9, -13),
            *(-16, -13, -15, -18, -14, -17, -19, -15),
            -3,
        ],
        "k_base": 3,
        "buffer_size": 5,
    },
    "marc/NoisyCSI-v0": {**_STRONG_RELAY, "csi_accuracy": [0.9, 0.8, 0.99]},
    "marc/SlowFading-v0": {**_SMALL_BUFFER, "correlation": 0.95},
}
DEFAULT_ID = "marc/Paper-v0"


def full_id(env_id: str) -> str:
    """The registered id for a name, in which `marc_env:` and `marc/` may be left out."""
    name = str(env_id).removeprefix("marc_env:")
    name = name if "/" in name else f"marc/{name}"
    known = {env_id.lower(): env_id for env_id in SCENARIOS}
    return choice("environment id", known.get(name.lower(), name), SCENARIOS)


def make_scenario(env_id: str = DEFAULT_ID, **changes: Any) -> Scenario:
    """The scenario of a registered id, with some keywords changed."""
    if changes.get("trace") is not None:
        warn_if_idle(changes.keys() - {"snr_db"})  # `Scenario` warns of that one
    return Scenario(**SCENARIOS[full_id(env_id)] | changes)


def register() -> None:
    """Add the ids to Gymnasium's registry."""
    for env_id, keywords in SCENARIOS.items():
        gym.register(
            env_id,
            entry_point="marc_env.env:MarcEnv",
            vector_entry_point="marc_env.vector:MarcVectorEnv",
            max_episode_steps=EPISODE_SLOTS,
            kwargs=dict(keywords),
        )
