"""The digests by which earlier releases recognised a user's code."""

import contextlib
import functools
import hashlib
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

from agents.legacy.records import training
from marc_env import InputWarning
from marc_env.support.fingerprint import LAZY_PREFIX, as_loaded
from marc_env.support.plugins import is_users, unwrapped


def code_digests(stored: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """A record of an agent, a scenario or a protocol, with today's digest of unchanged code.

    Up to release 0.3, a digest was taken after importing every module that a function might
    import. It can be checked only if this process has imported those of its own accord.
    """
    updated = dict(stored)
    for key in ("code", "object", "channel_code", "wrapper_code"):
        loaded = as_loaded.get(now.get(key, ""))
        if loaded is None or not stored.get(key) or stored[key].startswith(LAZY_PREFIX):
            continue
        if stored[key] == loaded.digest:
            updated[key] = now[key]
        elif loaded.missing:
            warnings.warn(
                "if your code is unchanged and an earlier release stored this folder, import what "
                f'your functions import first: python -c "import {", ".join(loaded.missing)}; '
                'from agents.cli import main; main()" takes the arguments of marc',
                InputWarning,
                stacklevel=2,
            )
    return updated


def scenario(stored: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """A scenario's description. Up to release 0.2, only its file stood for a channel's code."""
    stored = code_digests(stored, now)
    return {"channel_code": now["channel_code"]} | stored if "channel_code" in now else stored


def job_settings(stored: dict[str, Any], now: dict[str, Any], function: Any) -> dict[str, Any]:
    """A job's settings. Up to release 0.2, only its files stood for a user's `function`."""
    agent = stored.get("agent")
    if agent and "algo" in agent:
        agent = training(agent)
    elif agent and "source" in agent and "code" not in agent and function:
        same_imports = "imports" not in agent or agent["imports"] == _imports_digest(function)
        if same_imports and _is_fixed_by_its_file(function):
            agent = {key: value for key, value in agent.items() if key != "imports"}
            agent["code"] = now["agent"]["code"]
    if agent and now["agent"]:
        agent = code_digests(agent, now["agent"])
    stored = stored | {"protocol": code_digests(stored["protocol"], now["protocol"])}
    return stored | {"agent": agent, "scenario": scenario(stored["scenario"], now["scenario"])}


def _is_fixed_by_its_file(function: Callable[..., Any]) -> bool:
    """Whether `source` can vouch for a function. It cannot for a closure that a call has made."""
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
    """What 0.2 recorded of the user's other modules that a function's module imports at its top."""
    first = inspect.getmodule(unwrapped(function))
    found = [first] if first and is_users(first) else []
    for module in found:  # it grows as more are found
        for value in list(vars(module).values()):
            defined = inspect.isclass(value) or inspect.isfunction(value)
            other = sys.modules.get(value.__module__) if defined else value
            is_file = inspect.ismodule(other) and vars(other).get("__file__")
            if other is not None and is_file and other not in found and is_users(other):
                found.append(other)
    digest = hashlib.sha256()
    for module in found[1:]:
        with contextlib.suppress(OSError, TypeError):
            digest.update(inspect.getsource(module).encode())
    return digest.hexdigest()[:16]
