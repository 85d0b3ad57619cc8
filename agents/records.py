"""Scenarios and library versions as the plain data that runs record, and comparing such data."""

import json
import platform
from importlib import metadata
from typing import Any

from marc_env import InputError, Scenario
from marc_env.traces import digest

_LIBRARIES = "marc-env gymnasium numpy scipy numba torch stable-baselines3 sb3-contrib"


def describe(scenario: Scenario) -> dict[str, Any]:
    """A scenario's keywords as JSON. A trace stands as its digest, a missing link as None."""
    if not isinstance(scenario.channel, str | None):
        raise InputError("to be stored with a run, give the channel as 'module:factory'")
    keywords = scenario.keywords()
    if scenario.trace is None:
        keywords["gains_db"] = [None if x == float("-inf") else x for x in scenario.gains_db]
    else:
        keywords["trace"] = digest(scenario.trace)
        del keywords["gains_db"]
    return json.loads(json.dumps(keywords))


def from_description(description: dict[str, Any], **changes: Any) -> Scenario:
    """The inverse of `describe`. The caller supplies a trace among the `changes`."""
    keywords = dict(description)
    if "gains_db" in keywords:
        keywords["gains_db"] = [float("-inf") if x is None else x for x in keywords["gains_db"]]
    return Scenario(**keywords | changes)


def differences(old: Any, new: Any, path: str = "") -> list[str]:
    """Where two JSON values differ, each as "key was old, is now new"."""
    if isinstance(old, dict) and isinstance(new, dict):
        keys = dict.fromkeys([*old, *new])
        return [found for key in keys for found in differences(old.get(key), new.get(key), key)]
    return [] if old == new else [f"{path} was {old!r}, is now {new!r}"]


def library_versions() -> dict[str, str]:
    """The versions that a result depends on."""
    versions = {name: metadata.version(name) for name in _LIBRARIES.split()}
    return {"python": platform.python_version(), **versions}
