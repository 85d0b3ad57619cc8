"""Upgrading the digests by which earlier releases recognised a user's code."""

import contextlib
import functools
import hashlib
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from agents.legacy.fingerprints import OldWalk
from agents.legacy.records import training
from agents.scoring.protocol import Protocol
from marc_env import InputWarning, Scenario
from marc_env.support.fingerprint import LAZY_PREFIX
from marc_env.support.plugins import is_users, unwrapped

# For each stored key that holds a digest of code, the key that holds the digest of its file.
_SOURCES = {
    "code": "source",
    "object": None,
    "channel_code": "channel_source",
    "wrapper_code": "wrapper_source",
}


class Upgraded(NamedTuple):
    """Stored settings in today's form, with a note on any code that was only partly checked."""

    settings: dict[str, Any]
    notes: list[str]


def job_settings(
    stored: dict[str, Any], now: dict[str, Any], cell: Scenario, protocol: Protocol, agent: Any
) -> Upgraded:
    """Upgrade the settings of a job that release 0.3 or an earlier one stored.

    Args:
        stored: the settings in the benchmark's manifest.
        now: the settings of the job that is asked for.
        cell: the job's scenario.
        protocol: the job's protocol.
        agent: the user's function or object, or None for a built-in agent.
    """
    settings, notes = _channel_and_wrapper(stored, now, cell, protocol)
    record = stored.get("agent")
    if record and "algo" in record:
        record = training(record)
    elif record and agent is not None:
        record = _with_code(record, now["agent"], agent)
        record, agent_notes = code_digests(record, now["agent"], agent, "the agent")
        notes += agent_notes
    return Upgraded(settings | {"agent": record}, notes)


def run_settings(
    config: dict[str, Any], now: dict[str, Any], cell: Scenario, protocol: Protocol
) -> Upgraded:
    """Upgrade the digests in a run's `config`, if release 0.3 or an earlier one wrote it."""
    version = (config.get("versions") or {}).get("marc-env", "0.1.")
    if not version.startswith(("0.1.", "0.2.", "0.3.")):
        return Upgraded(config, [])
    return _channel_and_wrapper(config, now, cell, protocol)


def _channel_and_wrapper(
    stored: dict[str, Any], now: dict[str, Any], cell: Scenario, protocol: Protocol
) -> Upgraded:
    """Upgrade the digests of the user's channel and wrapper in stored settings."""
    described = scenario(stored["scenario"], now["scenario"])
    channel = getattr(cell.channel_model, "model", None)
    described, notes = code_digests(described, now["scenario"], channel, "the channel")
    wrapper = None if protocol.wrapper is None else protocol.wrapper.factory
    recorded, wrapper_notes = code_digests(
        stored["protocol"], now["protocol"], wrapper, "the wrapper"
    )
    return Upgraded(stored | {"scenario": described, "protocol": recorded}, notes + wrapper_notes)


def code_digests(stored: dict[str, Any], now: dict[str, Any], code: Any, what: str) -> Upgraded:
    """Replace the old digest in a stored record with today's, if the user's `code` is unchanged.

    The record is an agent's, a scenario's or a protocol's, and `what` names the code in messages.
    If the digests differ, this imports the modules that release 0.3 imported to take its own.
    """
    key = next((key for key in _SOURCES if stored.get(key) and now.get(key)), None)
    if key is None or stored[key] == now[key] or stored[key].startswith(LAZY_PREFIX):
        return Upgraded(stored, [])
    source = _SOURCES[key]
    if source is not None and stored.get(source) != now[source]:
        return Upgraded(stored, [])

    upgraded = stored | {key: now[key]}
    for _ in range(2):  # the imports may change what the first walk has read, as they did then
        walk = OldWalk()
        if walk.fingerprint(code).digest == stored[key]:
            return Upgraded(upgraded, [])
    if not walk.lost:
        return Upgraded(stored, [])

    cause = f"{what} holds a {min(walk.lost)}, which marc-env 0.3 recorded in another form"
    is_named = key in ("channel_code", "wrapper_code")
    if is_named or (source is not None and _is_fixed_by_its_file(code)):
        note = (
            f"Stored work is reused after a partial check: {cause}. Its file is unchanged, but if "
            "you have changed another file or a value that it uses, use another folder."
        )
        return Upgraded(upgraded, [note])
    warnings.warn(f"cannot tell whether your code has changed: {cause}", InputWarning, stacklevel=2)
    return Upgraded(stored, [])


def scenario(stored: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """Return a stored scenario's description, with today's digest of its channel if it has none.

    Up to release 0.2, only the digest of its file stood for a channel's code.
    """
    if "channel_code" not in now:
        return stored
    return {"channel_code": now["channel_code"]} | stored


def _with_code(stored: dict[str, Any], now: dict[str, Any], function: Any) -> dict[str, Any]:
    """Add today's digest of a user's `function` to an agent's old record, where that is safe.

    Up to release 0.2, only the digests of its files stood for the function.
    """
    if "source" not in stored or "code" in stored or "code" not in now:
        return stored
    same_imports = "imports" not in stored or stored["imports"] == _imports_digest(function)
    if not (same_imports and _is_fixed_by_its_file(function)):
        return stored
    return {key: value for key, value in stored.items() if key != "imports"} | {"code": now["code"]}


def _is_fixed_by_its_file(function: Callable[..., Any]) -> bool:
    """Tell whether a function is fully determined by its source file, which a closure is not."""
    if isinstance(function, functools.partial):
        arguments = repr((function.args, function.keywords))  # which `source` covers, if whole
        whole = "..." not in arguments and " at 0x" not in arguments
        return whole and _is_fixed_by_its_file(function.func)
    module = inspect.getmodule(function)
    if module is None or not hasattr(module, "__file__"):
        return False
    if module.__name__ == "__main__":  # a script's variables may come from its arguments
        return vars(module).get(getattr(function, "__qualname__", "")) is function
    return any(value is function for value in vars(module).values())


def _imports_digest(function: Callable[..., Any]) -> str:
    """Return release 0.2's digest of the user's modules that a function's module imports.

    Only imports at the top of a module count, at any depth.
    """
    first = inspect.getmodule(unwrapped(function))
    modules = [first] if first and is_users(first) else []
    for module in modules:  # it grows as more are found
        for value in list(vars(module).values()):
            defined = inspect.isclass(value) or inspect.isfunction(value)
            other = sys.modules.get(value.__module__) if defined else value
            is_file = inspect.ismodule(other) and vars(other).get("__file__")
            if other is not None and is_file and other not in modules and is_users(other):
                modules.append(other)
    digest = hashlib.sha256()
    for module in modules[1:]:
        with contextlib.suppress(OSError, TypeError):
            digest.update(inspect.getsource(module).encode())
    return digest.hexdigest()[:16]
