"""The base class of both environments, which holds their scenario, and helpers they share."""

import dataclasses
import json
import math
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from marc_env.cell.actions import ActionSet
from marc_env.envs.observation import action_space, observation_space
from marc_env.errors import InputError, InputWarning, boolean, known_keywords, real, shown
from marc_env.rules.user_shares import UserShares, obstacle
from marc_env.scenario import KEYWORDS, Scenario
from marc_env.scenario.gains import highest_gain
from marc_env.scenario.keywords import as_list
from marc_env.support import Array

RESET_INFO = {
    "backlog": 0.0,
    "direct": 0.0,
    "stored": 0.0,
    "forwarded": 0.0,
    "mode": 0,
    "eligible": True,
}


def reset_info(scenario: Scenario, per_user: bool = False) -> dict[str, Any]:
    """Return the info of `reset`: the keys and types of a step's info, with nothing sent yet."""
    info: dict[str, Any] = dict(RESET_INFO)
    if scenario.deadline:
        info |= {"dropped": 0.0, "delivered_by_age": np.zeros(scenario.deadline)}
    if scenario.traffic:
        info["delivered_by_user"] = np.zeros(scenario.users)
    if scenario.objective.priced:
        info |= {"waiting": 0.0, "radios": 0}
    if per_user:
        info["sent_by_user"] = np.zeros(scenario.users)
    return info


def bad_action(action: Any, count: int) -> InputError:
    """Return the error for an action outside the `count` valid indices."""
    return InputError(
        f"action {shown(action)} is not allowed: use a whole number from 0 to {count - 1}"
    )


def _checked_gains(scenario: Scenario, gains_db: Any, episodes: int) -> Array:
    """Validate the `reset` option `gains_db`, and broadcast it to (episodes, links)."""
    rows = as_list(gains_db)
    if not (rows and np.ndim(rows[0])):
        rows = [rows]
    if len(rows) not in (1, episodes) or any(len(as_list(row)) != scenario.links for row in rows):
        alternative = f", or {episodes} such rows" if episodes > 1 else ""
        raise InputError(f"the option gains_db takes {scenario.links} gains in dB{alternative}")
    highest = highest_gain(scenario.snr_db)
    gains = [[real("a gain in gains_db", gain, -math.inf, highest) for gain in row] for row in rows]
    return np.broadcast_to(gains, (episodes, scenario.links))


def _fixed_error(name: str) -> InputError:
    """Return the error for an attempt to change the scenario keyword `name`."""
    return InputError(
        f"{name} is fixed when an environment is made: make a new one, with "
        f"gym.make(id, {name}=...)"
    )


def _read_only(name: str) -> property:
    """Return a property that reads `name` from an environment's scenario and cannot be set."""

    def read(env: "ScenarioEnv") -> Any:
        """Return the scenario, or its setting `name`. Per-episode gains are the current ones."""
        if name == "scenario":
            return env._scenario
        if name == "gains_db" and env._scenario.placements is not None:
            return env._episode_gains()
        return getattr(env._scenario, name)

    def refuse(env: "ScenarioEnv", value: Any) -> None:
        """Raise `InputError` on assignment, since an environment's scenario is read-only."""
        raise _fixed_error(name)

    return property(read, refuse)


class _SelfContainedSpec(EnvSpec):
    """An `EnvSpec` whose `to_json` works for keywords like a `Scenario`, an array or a path."""

    scenario: Scenario

    def to_json(self) -> str:
        """Return the spec as JSON, with the scenario written out as plain keywords."""
        if not isinstance(self.scenario.channel, str | None):
            raise InputError("to be stored as JSON, give the channel as 'module:factory'")
        keywords = self.kwargs | self.scenario.keywords()
        keywords.pop("scenario", None)
        plain_keywords = json.loads(json.dumps(keywords, default=lambda array: array.tolist()))
        return EnvSpec(**_spec_arguments(self) | {"kwargs": plain_keywords}).to_json()


def _spec_arguments(spec: EnvSpec) -> dict[str, Any]:
    """Return the constructor arguments that would make an equal `EnvSpec`."""
    fields = dataclasses.fields(spec)
    return {field.name: getattr(spec, field.name) for field in fields if field.init}


class ScenarioEnv:
    """A base class that gives an environment its scenario and keywords as read-only attributes.

    If mean link gains are drawn per episode, `gains_db` holds the current ones, or NaN before any.
    """

    scenario: Scenario
    actions: ActionSet
    _spec: EnvSpec | None = None
    _shares: UserShares | None = None

    def _adopt(self, scenario: Scenario | None, keywords: dict[str, Any]) -> tuple[Any, Any]:
        """Set the scenario from `scenario` or from `keywords`. Raise `InputError` if given both.

        Returns the observation space and the action space of one sub-env.
        """
        if scenario is None:
            scenario = Scenario(**keywords)
        elif not isinstance(scenario, Scenario):
            raise InputError(
                f"scenario={shown(scenario)} is not a Scenario; load_scenario reads a file"
            )
        elif keywords:
            known_keywords(keywords, KEYWORDS)
            raise InputError(
                f"got a scenario and also {', '.join(keywords)}: give one or the other. "
                "gym.make('marc/Paper-v0', scenario=...) adds no keywords of its own"
            )
        self._scenario = scenario
        self.actions = scenario.actions
        return observation_space(scenario), action_space(scenario)

    def _set_per_user(self, per_user: bool, envs: int) -> None:
        """Check the `per_user` argument, and if it is true prepare to count each user's bits."""
        if not boolean("per_user", per_user):
            self._shares = None
            return
        conflict = obstacle(self.scenario)
        if conflict:
            raise InputError(f"per_user=True does not go with {conflict}")
        self._shares = UserShares(self.scenario, envs)

    def _episode_gains(self) -> Any:
        """Return the current episode's mean link gains in dB, a row per sub-env."""
        raise NotImplementedError

    def _attributes_except(self, internal: Collection[str]) -> dict[str, Any]:
        """Return the environment's attributes to pickle unchanged: all but the `internal` ones.

        That keeps public ones, Gymnasium's, and any added by a subclass or a user.
        """
        left_out = {"_scenario", "actions", "_shares", *internal}
        return {name: value for name, value in vars(self).items() if name not in left_out}

    @property
    def per_user(self) -> bool:
        """Whether each step's info has `sent_by_user`, the bits that each user sent."""
        return self._shares is not None

    def _requested_gains(self, options: dict[str, Any] | None, episodes: int) -> Array | None:
        """Validate the options of `reset`, and return the requested link gains in dB, or None.

        The gains have the shape (episodes, links). An unknown option gets a warning.
        """
        options = dict(options or {})
        options.pop("reset_mask", None)  # it is meant for a vector environment around this one
        gains_db = None
        if self.scenario.placements is not None:
            gains_db = options.pop("gains_db", None)
        for name in options:
            if name in _FIXED_NAMES:
                raise _fixed_error(name)
            warnings.warn(f"reset has no option {name!r}: it is ignored", InputWarning, 3)
        if gains_db is None:
            return None
        return _checked_gains(self.scenario, gains_db, episodes)

    @property
    def spec(self) -> EnvSpec | None:
        """The `EnvSpec` from `gym.make`. Its `to_json` works whatever form the keywords had."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """Keep the spec, as a `_SelfContainedSpec` if JSON cannot hold its keywords."""
        if spec is not None:
            try:
                json.dumps(spec.kwargs)
            except TypeError:
                spec = _SelfContainedSpec(**_spec_arguments(spec))
                spec.scenario = self.scenario
        self._spec = spec


_FIXED_NAMES = ("scenario", *KEYWORDS)
for _name in _FIXED_NAMES:
    setattr(ScenarioEnv, _name, _read_only(_name))
