"""What both environments share: a scenario that is fixed when they are made."""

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
from marc_env.errors import InputError, InputWarning, known_keywords, real, shown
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
    """The keys and types of a step's info, before anything has been sent."""
    info: dict[str, Any] = dict(RESET_INFO)
    if scenario.deadline:
        info |= {"dropped": 0.0, "delivered_by_age": np.zeros(scenario.deadline)}
    if scenario.traffic:
        info["delivered_by_user"] = np.zeros(scenario.users)
    if per_user:
        info["sent_by_user"] = np.zeros(scenario.users)
    return info


def bad_action(action: Any, count: int) -> InputError:
    """The error for an action outside the action space."""
    return InputError(
        f"action {shown(action)} is not allowed: use a whole number from 0 to {count - 1}"
    )


def _fixed(name: str) -> InputError:
    return InputError(
        f"{name} is fixed when an environment is made: make a new one, with "
        f"gym.make(id, {name}=...)"
    )


def _read_only(name: str) -> property:
    def read(env: "ScenarioEnv") -> Any:
        if name == "scenario":
            return env._scenario
        if name == "gains_db" and env._scenario.placements is not None:
            return env._episode_gains()
        return getattr(env._scenario, name)

    def refuse(env: "ScenarioEnv", value: Any) -> None:
        raise _fixed(name)

    return property(read, refuse)


class _SelfContainedSpec(EnvSpec):
    """The spec of an environment that was given a `Scenario`, an array or a path object."""

    scenario: Scenario

    def to_json(self) -> str:
        if not isinstance(self.scenario.channel, str | None):
            raise InputError("to be stored as JSON, give the channel as 'module:factory'")
        keywords = self.kwargs | self.scenario.keywords()
        keywords.pop("scenario", None)
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}
        plain = json.loads(json.dumps(keywords, default=lambda array: array.tolist()))
        return EnvSpec(**fields | {"kwargs": plain}).to_json()


class ScenarioEnv:
    """The scenario and each of its keywords, as attributes that cannot be set.

    With placements, `gains_db` holds the gains of the current episode, and NaN before the first.
    """

    scenario: Scenario
    actions: ActionSet
    _spec: EnvSpec | None = None
    _shares: UserShares | None = None

    def _adopt(self, scenario: Scenario | None, keywords: dict[str, Any]) -> tuple[Any, Any]:
        """Take the scenario that a constructor's arguments describe. Returns the spaces."""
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
        self._scenario, self.actions = scenario, scenario.actions
        return observation_space(scenario), action_space(scenario)

    def _count_users(self, per_user: bool, envs: int) -> None:
        if not isinstance(per_user, bool | np.bool_):
            raise InputError(f"per_user={shown(per_user)} is not allowed: use True or False")
        if per_user and (found := obstacle(self.scenario)):
            raise InputError(f"per_user=True does not go with {found}")
        self._shares = UserShares(self.scenario, envs) if per_user else None

    def _episode_gains(self) -> Any:
        """Return the gains in dB of the current placement, or a row of them for each instance."""
        raise NotImplementedError

    def _attributes_except(self, own: Collection[str]) -> dict[str, Any]:
        """Return the attributes that a pickle keeps as they are.

        Those are the public ones, Gymnasium's, and any that a subclass or a user has added.
        """
        left_out = {"_scenario", "actions", "_shares", *own}
        return {name: value for name, value in vars(self).items() if name not in left_out}

    @property
    def per_user(self) -> bool:
        """Whether the info has `sent_by_user`."""
        return self._shares is not None

    def _placements_in(self, options: dict[str, Any] | None, episodes: int) -> Array | None:
        """Check `reset`'s options. Gives the gains (episodes, links) that they ask for, if any."""
        options, scenario = dict(options or {}), self.scenario
        asked = options.pop("gains_db", None) if scenario.placements is not None else None
        for name in options:
            if name in _FIXED:
                raise _fixed(name)
            warnings.warn(f"reset has no option {name!r}: it is ignored", InputWarning, 3)
        if asked is None:
            return None
        rows = as_list(asked)
        if not (rows and np.ndim(rows[0])):
            rows = [rows]
        if len(rows) not in (1, episodes) or any(len(as_list(r)) != scenario.links for r in rows):
            each = f", or {episodes} such rows" if episodes > 1 else ""
            raise InputError(f"the option gains_db takes {scenario.links} gains in dB{each}")
        highest = highest_gain(scenario.snr_db)
        gains = [[real("a gain in gains_db", x, -math.inf, highest) for x in row] for row in rows]
        return np.broadcast_to(gains, (episodes, scenario.links))

    @property
    def spec(self) -> EnvSpec | None:
        """What `gym.make` was given. Its `to_json` works whatever form the keywords had."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            try:
                json.dumps(spec.kwargs)
            except TypeError:
                fields = {f.name: getattr(spec, f.name) for f in dataclasses.fields(spec) if f.init}
                spec = _SelfContainedSpec(**fields)
                spec.scenario = self.scenario
        self._spec = spec


_FIXED = ("scenario", *KEYWORDS)
for _name in _FIXED:
    setattr(ScenarioEnv, _name, _read_only(_name))
