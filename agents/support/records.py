"""Scenarios and library versions as the plain data that runs record, and comparing such data."""

import json
import platform
import re
from collections.abc import Iterable
from typing import Any

from marc_env import SCENARIOS, InputError, Scenario, __version__, make_scenario
from marc_env.cell.links import users_in
from marc_env.channels.protocol import Checked
from marc_env.errors import whole
from marc_env.scenario.keywords import CHANNEL, UNUSED, without_unused
from marc_env.scenario.registration import DEFAULT_ID
from marc_env.support.fingerprint import installed_version

_LIBRARIES = "gymnasium numpy scipy numba torch stable-baselines3 sb3-contrib"
_DIGESTS = ("channel_source", "channel_code")


def describe(scenario: Scenario) -> dict[str, Any]:
    """`outline`, for a run or a benchmark, which must be able to make the scenario again."""
    if not isinstance(scenario.channel, str | None):
        raise InputError("to be stored with a run, give the channel as 'module:factory'")
    return outline(scenario)


def outline(scenario: Scenario) -> dict[str, Any]:
    """A scenario's keywords as JSON, to be shown.

    A table stands as its digest, a missing link as None, and a channel object as its class.
    """
    keywords = without_unused(scenario.digested())
    if scenario.trace is None:
        keywords["gains_db"] = recorded_gains(scenario.gains_db)
    else:
        del keywords["gains_db"]
    if isinstance(model := scenario.channel_model, Checked):
        if not isinstance(scenario.channel, str):
            keywords["channel"] = f"<{type(model.model).__name__} object>"
        keywords["channel_source"] = model.source
        keywords["channel_code"] = model.code and model.code.digest
    return json.loads(json.dumps(keywords))


def recorded_gains(gains_db: Iterable[float]) -> list[float | None]:
    """JSON has no −inf."""
    return [None if gain == float("-inf") else gain for gain in gains_db]


def table_of(description: dict[str, Any]) -> str | None:
    """The keyword whose table a description holds only as a digest, if any."""
    if description.get("trace") is not None:
        return "trace"
    return None if description.get("placements") in (None, "random") else "placements"


def from_description(description: dict[str, Any], **changes: Any) -> Scenario:
    """The inverse of `describe`. The caller supplies its table among the `changes`."""
    keywords = {key: value for key, value in description.items() if key not in _DIGESTS}
    if "gains_db" in keywords:
        keywords["gains_db"] = [float("-inf") if x is None else x for x in keywords["gains_db"]]
    return Scenario(**keywords | changes)


def rules_from(description: dict[str, Any]) -> Scenario:
    """A cell with the described links and rules, but without its table or its channel's code."""
    trace = description["trace"]  # its digest begins "ROWSxLINKS-"
    links = len(description["gains_db"]) if trace is None else int(re.split("[x-]", trace)[1])
    gains = [0.0] * whole("links", links, 1, 10**5)
    placements = [gains] if description.get("placements") else None
    stand_ins = {"gains_db": gains, "placements": placements, "trace": None, "channel": None}
    return from_description(description, **stand_ins)


def same_channel(description: dict[str, Any], scenario: Scenario) -> bool:
    """Whether a description is of the scenario's channel. A channel object matches none."""
    if not isinstance(scenario.channel, str | None):
        return False
    own = describe(scenario)
    return all(description.get(key) == own.get(key) for key in (*CHANNEL, "trace", "placements"))


def scenario_name(description: dict[str, Any]) -> str:
    """The nearest registered id, and the keywords that differ from it."""

    def changes(env_id: str) -> list[str]:
        base, own = UNUSED | describe(make_scenario(env_id)), description | UNUSED | description
        if own["placements"]:  # beside which the gains do nothing
            del own["gains_db"]
            own["users"] = users_in(len(description["gains_db"]), own["relays"])
        if table_of(own) == "placements":  # its digest begins "ROWSx"
            own["placements"] = f"{description['placements'].partition('x')[0]} rows"
        return [f"{key}={_brief(x)}" for key, x in own.items() if x != base.get(key, x)]

    if description["trace"] is None:
        placed = "placements" in description
        alike = [env_id for env_id, each in SCENARIOS.items() if ("placements" in each) == placed]
        nearest = min(alike, key=lambda env_id: len(changes(env_id)))
        return ", ".join([nearest, *changes(nearest)])
    idle = ("trace=", "snr_db=")
    others = [change for change in changes(DEFAULT_ID) if not change.startswith(idle)]
    return ", ".join([f"a trace of {description['trace'].partition('x')[0]} rows", *others])


def _brief(value: Any) -> Any:
    """One value for a list that repeats it, as the keyword may be given."""
    if isinstance(value, list) and None in value:  # a missing link
        value = [float("-inf") if x is None else x for x in value]
    return value[0] if isinstance(value, list) and len(set(value)) == 1 else value


def differences(old: Any, new: Any, path: str = "") -> list[str]:
    """Where two JSON values differ, each as "key was old, is now new"."""
    if isinstance(old, dict) and isinstance(new, dict):
        keys = dict.fromkeys([*old, *new])
        return [found for key in keys for found in differences(old.get(key), new.get(key), key)]
    return [] if old == new else [f"{path} was {old!r}, is now {new!r}"]


def library_versions() -> dict[str, str]:
    """The versions that a result depends on."""
    versions = {name: installed_version(name) for name in _LIBRARIES.split()}
    return {"python": platform.python_version(), "marc-env": __version__, **versions}
