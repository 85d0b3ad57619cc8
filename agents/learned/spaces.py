"""A stored model's observation space and `VecNormalize` statistics, as JSON data."""

from typing import Any

import numpy as np
from gymnasium import spaces

from marc_env import InputError

_ONLY_PART = ""  # the key of the statistics of observations that are no dictionary


def space_as_data(space: Any) -> Any:
    """Describe a Box by its shape, a Discrete by its size, and a Dict by a dictionary of those."""
    if isinstance(space, spaces.Dict):
        return {key: space_as_data(part) for key, part in space.items()}
    if isinstance(space, spaces.Discrete):
        return int(space.n)
    if isinstance(space, spaces.Box):
        return list(space.shape)
    raise InputError(f"its observations are a {type(space).__name__}")


def space_from(data: Any) -> Any:
    """Rebuild a space from `space_as_data`. A Box is unbounded."""
    if isinstance(data, dict):
        return spaces.Dict([(key, space_from(part)) for key, part in data.items()])
    if isinstance(data, int):
        return spaces.Discrete(data)
    return spaces.Box(-np.inf, np.inf, tuple(data), np.float32)


def normalisation_as_data(vec_normalize: Any) -> dict[str, Any]:
    """Return a `VecNormalize`'s observation mean, deviation and clip limit as JSON data."""
    parts = vec_normalize.obs_rms
    if not isinstance(parts, dict):
        parts = {_ONLY_PART: parts}
    return {
        "clip": float(vec_normalize.clip_obs),
        "mean": {key: part.mean.tolist() for key, part in parts.items()},
        "deviation": {
            key: np.sqrt(part.var + vec_normalize.epsilon).tolist() for key, part in parts.items()
        },
    }


def normalised(obs: Any, stored: dict[str, Any], key: str = _ONLY_PART) -> Any:
    """Normalise a batch of observations with `stored` `VecNormalize` statistics."""
    if isinstance(obs, dict):
        return {key: normalised(part, stored, key) for key, part in obs.items()}
    if key not in stored["mean"]:
        return obs
    standard = (obs - np.array(stored["mean"][key])) / np.array(stored["deviation"][key])
    return standard.clip(-stored["clip"], stored["clip"]).astype(np.float32)
