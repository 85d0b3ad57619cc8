"""`benchmark.json`: the settings that a benchmark's cells were started with."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from agents.experiments.cells import RECORD, Cell, slug
from agents.experiments.entrants import Learner, UsersCode
from agents.learned.run_folder import RunFolder
from agents.learned.settings import TrainSettings
from agents.records import differences
from agents.storage import read_json, write_json
from marc_env import InputError
from marc_env.plugins import is_users, unwrapped

MANIFEST = "benchmark.json"


def record_settings(folder: Path, cells: Sequence[Cell]) -> list[Cell]:
    """Note each cell's settings, and give the cells to run. Started ones cannot change theirs."""
    manifest = folder / MANIFEST
    known = read_json(manifest, "cells")["cells"] if manifest.is_file() else {}
    marks, kept = (RECORD, RunFolder(folder).config_file.name), []
    for cell in cells:
        cell, recorded = _migrated(cell, known)
        home = cell.home
        if recorded:
            changed = differences(recorded, cell.settings())
            if changed and any(file.name in marks for file in (folder / home).rglob("*.json")):
                raise InputError(
                    f"{folder} holds {cell.title} with other settings ({'; '.join(changed)}): "
                    "use the same settings, or another folder"
                )
        known[home.as_posix()] = cell.settings()
        kept.append(cell)
    write_json(manifest, {"cells": known})
    return kept


def _migrated(cell: Cell, known: dict[str, Any]) -> tuple[Cell, dict[str, Any] | None]:
    """A cell and its record, if it has one, allowing for what releases 0.1 and 0.2 stored.

    All that follows in this file serves only this function.
    """
    if (old_home := _old_home(cell)).as_posix() in known:
        cell = dataclasses.replace(cell, stored_home=old_home)
    if not (recorded := known.get(cell.home.as_posix())):
        return cell, None
    agent = recorded.get("agent") or {}
    if "algo" in agent:
        hyperparameters = TrainSettings.recorded(agent).hyperparameters
        recorded = recorded | {"agent": agent | {"hyperparameters": hyperparameters}}
        return _with_recorded_network(cell, recorded), recorded
    if "source" in agent and "code" not in agent and isinstance(cell.entrant, UsersCode):
        function = cell.entrant.function
        same_imports = "imports" not in agent or agent["imports"] == _imports_digest(function)
        if same_imports and _is_fixed_by_its_file(function):
            agent = {key: value for key, value in agent.items() if key != "imports"}
            recorded = recorded | {"agent": agent | {"code": cell.entrant.code.digest}}
    return cell, recorded


def _old_home(cell: Cell) -> Path:
    """Its folder when names that differ only in case, and those of devices, counted as plain."""

    def old_slug(name: str) -> str:
        if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}|[A-Z][A-Za-z]{0,30}-v\d", name):
            return name
        return re.sub(r"^(\w{3,4})-\.", r"\1.", slug(name))

    agent = "_yardstick" if cell.entrant is None else old_slug(cell.entrant.name)
    return Path("cells", old_slug(cell.scenario_name), agent)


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


def _with_recorded_network(cell: Cell, recorded: dict[str, Any]) -> Cell:
    """A scorer that was recorded as a `ScorerPolicy` stays one, with that network's defaults."""
    learner = cell.entrant
    was_hidden = "hidden" in (recorded.get("agent") or {}).get("hyperparameters", {})
    if not (was_hidden and isinstance(learner, Learner)):
        return cell
    kept = Learner(learner.name, learner.settings.preferring_hidden())
    return dataclasses.replace(cell, entrant=kept)
