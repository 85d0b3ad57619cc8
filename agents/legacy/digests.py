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
    """Saved settings in the current format, with warnings if code edits cannot be ruled out."""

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
    """Upgrade the hashes of a user's code in a run's `config`, if it predates release 0.4."""
    version = (config.get("versions") or {}).get("marc-env", "0.1.")
    if not version.startswith(("0.1.", "0.2.", "0.3.")):
        return Upgraded(config, [])
    return _channel_and_wrapper(config, now, cell, protocol)


def _channel_and_wrapper(
    stored: dict[str, Any], now: dict[str, Any], cell: Scenario, protocol: Protocol
) -> Upgraded:
    """Convert the saved hashes of a user's channel and wrapper code to the current format."""
    described = scenario(stored["scenario"], now["scenario"])
    channel = getattr(cell.channel_model, "model", None)
    described, notes = code_digests(described, now["scenario"], channel, "the channel")
    wrapper = None if protocol.wrapper is None else protocol.wrapper.factory
    recorded, wrapper_notes = code_digests(
        stored["protocol"], now["protocol"], wrapper, "the wrapper"
    )
    return Upgraded(stored | {"scenario": described, "protocol": recorded}, notes + wrapper_notes)


def code_digests(stored: dict[str, Any], now: dict[str, Any], code: Any, what: str) -> Upgraded:
    """Replace an old-format code hash in `stored` with that in `now`, if `code` is unedited.

    Both are the settings of an agent, a scenario or an evaluation, and `what` names the user's code
    in messages. Recomputing the old hash imports the user's modules, as release 0.3 did.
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
    """Add the current hash of a custom channel's code to saved scenario parameters that lack it.

    Releases up to 0.2 hashed only the channel's source file.
    """
    if "channel_code" not in now:
        return stored
    return {"channel_code": now["channel_code"]} | stored


def _with_code(stored: dict[str, Any], now: dict[str, Any], function: Any) -> dict[str, Any]:
    """Add the current hash of a user's `function` to an agent's old settings, if it is unedited.

    Releases up to 0.2 hashed only source files, so the function must depend on nothing else.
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
    """Hash the user's modules that a function's module imports, as release 0.2 did.

    Only module-level imports count, and they are followed transitively.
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
