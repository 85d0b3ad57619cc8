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
    """Return a scenario's parameters as JSON data, for a run or a benchmark to save.

    Raise `InputError` if a custom channel is an object and not an importable name, since it could
    not be rebuilt.
    """
    if not isinstance(scenario.channel, str | None):
        raise InputError("to be stored with a run, give the channel as 'module:factory'")
    return outline(scenario)


def outline(scenario: Scenario) -> dict[str, Any]:
    """Return a scenario's parameters as JSON data, for display.

    An SNR trace or a list of mean gains is replaced by its hash, a missing link's gain by None, and
    a custom channel object by its class name.
    """
    keywords = without_unused(scenario.digested())
    if scenario.trace is None:
        keywords["gains_db"] = recorded_gains(scenario.gains_db)
    else:
        del keywords["gains_db"]
    model = scenario.channel_model
    if isinstance(model, Checked):
        if not isinstance(scenario.channel, str):
            keywords["channel"] = f"<{type(model.model).__name__} object>"
        keywords["channel_source"] = model.source
        keywords["channel_code"] = model.code and model.code.digest
    return json.loads(json.dumps(keywords))


def recorded_gains(gains_db: Iterable[float]) -> list[float | None]:
    """Return the gains as a list, with None for a missing link, since JSON has no −inf."""
    return [None if gain == float("-inf") else gain for gain in gains_db]


def _restored_gains(recorded: Iterable[float | None]) -> list[float]:
    """Return recorded gains with −inf in place of None, for a missing link."""
    return [float("-inf") if gain is None else gain for gain in recorded]


def table_of(description: dict[str, Any]) -> str | None:
    """Return which channel data a saved scenario needs, or None if it needs none.

    That is "trace" for measured SNRs, or "placements" for a list of per-episode mean gains.
    """
    if description.get("trace") is not None:
        return "trace"
    if description.get("placements") not in (None, "random"):
        return "placements"
    return None


def from_description(description: dict[str, Any], **changes: Any) -> Scenario:
    """Rebuild a scenario from its saved JSON parameters, overridden by `changes`.

    Any SNR trace or list of mean gains must be among the `changes`, since only its hash is saved.
    """
    keywords = {key: value for key, value in description.items() if key not in _DIGESTS}
    if "gains_db" in keywords:
        keywords["gains_db"] = _restored_gains(keywords["gains_db"])
    return Scenario(**keywords | changes)


def rules_from(description: dict[str, Any]) -> Scenario:
    """Rebuild a saved scenario's links, queues and actions, with placeholder 0 dB channel gains.

    This needs neither the scenario's channel data files nor the code of a custom channel.
    """
    trace = description["trace"]
    if trace is None:
        links = len(description["gains_db"])
    else:
        digest_fields = re.split("[x-]", trace)  # its digest begins "ROWSxLINKS-"
        links = int(digest_fields[1])
    gains = [0.0] * whole("links", links, 1, 10**5)
    placements = [gains] if description.get("placements") else None
    placeholders = {"gains_db": gains, "placements": placements, "trace": None, "channel": None}
    return from_description(description, **placeholders)


def same_channel(description: dict[str, Any], scenario: Scenario) -> bool:
    """Tell whether saved scenario parameters have the same channel model as `scenario`.

    A custom channel that is given as an object never matches.
    """
    if not isinstance(scenario.channel, str | None):
        return False
    current = describe(scenario)
    return all(
        description.get(key) == current.get(key) for key in (*CHANNEL, "trace", "placements")
    )


def scenario_name(description: dict[str, Any]) -> str:
    """Return a title for a saved scenario: the closest environment id, and how it differs."""
    if description["trace"] is not None:
        rows = description["trace"].partition("x")[0]  # its digest begins "ROWSx"
        changes = _changes_from(DEFAULT_ID, description)
        shown = [change for change in changes if not change.startswith(("trace=", "snr_db="))]
        return ", ".join([f"a trace of {rows} rows", *shown])
    has_placements = "placements" in description
    candidates = [
        env_id
        for env_id, keywords in SCENARIOS.items()
        if ("placements" in keywords) == has_placements
    ]
    nearest = min(candidates, key=lambda env_id: len(_changes_from(env_id, description)))
    return ", ".join([nearest, *_changes_from(nearest, description)])


def _changes_from(env_id: str, description: dict[str, Any]) -> list[str]:
    """Return "key=value" for each scenario parameter that differs from that of `env_id`."""
    registered = UNUSED | describe(make_scenario(env_id))
    keywords = description | UNUSED | description  # fills in unused keywords, and keeps the order
    if keywords["placements"]:  # beside which the gains do nothing
        del keywords["gains_db"]
        keywords["users"] = users_in(len(description["gains_db"]), keywords["relays"])
    if table_of(keywords) == "placements":  # its digest begins "ROWSx"
        keywords["placements"] = f"{description['placements'].partition('x')[0]} rows"
    return [
        f"{key}={_brief(value)}"
        for key, value in keywords.items()
        if value != registered.get(key, value)
    ]


def _brief(value: Any) -> Any:
    """Shorten a keyword's value for a title: a list that repeats one value becomes that value."""
    if isinstance(value, list) and None in value:  # a missing link
        value = _restored_gains(value)
    return value[0] if isinstance(value, list) and len(set(value)) == 1 else value


def differences(old: Any, new: Any, path: str = "") -> list[str]:
    """List where two JSON values differ, each as "key was old, is now new"."""
    if isinstance(old, dict) and isinstance(new, dict):
        keys = dict.fromkeys([*old, *new])
        return [change for key in keys for change in differences(old.get(key), new.get(key), key)]
    return [] if old == new else [f"{path} was {old!r}, is now {new!r}"]


def library_versions() -> dict[str, str]:
    """Return the versions of Python, marc-env and the libraries that results depend on."""
    versions = {name: installed_version(name) for name in _LIBRARIES.split()}
    return {"python": platform.python_version(), "marc-env": __version__, **versions}
