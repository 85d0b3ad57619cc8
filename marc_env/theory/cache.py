"""Slow results, kept in the user's cache folder. Whatever goes wrong there costs only time.

An entry is a NumPy archive of arrays and one JSON text, and is never unpickled. Its name is a hash
of the function, its arguments, the source of its package and of this one, and the libraries'
versions. `MARC_CACHE_DIR` names another folder; set to nothing, it turns the cache off.
"""

import contextlib
import copy
import dataclasses
import functools
import hashlib
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from marc_env.scenario import Scenario
from marc_env.support.fingerprint import installed_version, package_digest
from marc_env.support.text import as_path

F = TypeVar("F", bound=Callable[..., Any])

WORTH_KEEPING_SECONDS = 1.0
MAX_CACHE_BYTES = 2**29


def folder() -> Path | None:
    """Where entries are kept, or None if the cache is off."""
    if (given := os.environ.get("MARC_CACHE_DIR")) is not None:
        return as_path(given) if given else None
    import platformdirs

    return platformdirs.user_cache_path("marc-env", appauthor=False)


def cached(
    *types: type, in_memory: int = 256, keep_if: Callable[[Any], bool] = lambda _: True
) -> Callable[[F], F]:
    """Keep the results of a function of a scenario and plain values, in memory and on disk.

    A result may hold arrays, plain values, and the given dataclasses and named tuples. Keyword
    arguments must not change it, and pass by. A user's own channel may depend on anything, so its
    results last only as long as the outermost call: see `Scenario.pinned`.

    Each caller gets lists and dictionaries of its own, and the arrays are read-only, so that no
    caller can change what the next one gets. A result that fails `keep_if` is not kept.
    """
    known = {kind.__name__: kind for kind in types}

    def decorate(function: F) -> F:
        @functools.lru_cache(maxsize=in_memory)
        def slot_for(*arguments: Any) -> list[Any]:
            return []

        @functools.wraps(function)
        def call(scenario: Scenario, *arguments: Any, **passed: Any) -> Any:
            scenario = scenario.pinned()
            slot = slot_for(scenario, *arguments)
            if slot:
                return _own_copy(slot[0])
            path = _entry(function, scenario, arguments)
            if path is None or (result := _read(path, known)) is None:
                start = time.perf_counter()
                result = function(scenario, *arguments, **passed)
                if not keep_if(result):
                    return result
                slow = time.perf_counter() - start >= WORTH_KEEPING_SECONDS
                # The source may have changed meanwhile.
                if path is not None and slow and path == _entry(function, scenario, arguments):
                    _write(path, result)
            slot.append(result)
            return _own_copy(result)

        call.cache_clear = slot_for.cache_clear  # type: ignore[attr-defined]
        return cast(F, call)

    return decorate


def _own_copy(value: Any) -> Any:
    """Return a copy that shares only arrays with `value`, and make those read-only."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
        return value
    if isinstance(value, list):
        return [_own_copy(item) for item in value]
    if isinstance(value, dict):
        return {key: _own_copy(item) for key, item in value.items()}
    if isinstance(value, tuple):
        items = [_own_copy(item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if dataclasses.is_dataclass(value):
        copied = copy.copy(value)
        vars(copied).update(_own_copy(vars(value)))
        return copied
    return value


def _entry(function: Callable[..., Any], scenario: Scenario, arguments: Any) -> Path | None:
    with contextlib.suppress(OSError, RuntimeError, KeyError):  # no home folder, or no source
        if scenario.channel is None and (home := folder()) is not None:
            keywords = scenario.digested()
            packages = dict.fromkeys(["marc_env", function.__module__.partition(".")[0]])
            code = [package_digest(name) for name in packages]
            if None in code:
                return None
            code += [_version(library) for library in ("numpy", "scipy", "numba")]
            key = repr((function.__module__, function.__name__, keywords, arguments, code))
            return home / f"{hashlib.sha256(key.encode()).hexdigest()[:40]}.npz"
    return None


def _version(library: str) -> str:
    """The version that runs, which after an upgrade is not the one installed."""
    return getattr(sys.modules.get(library), "__version__", None) or installed_version(library)


def _read(path: Path, known: dict[str, type]) -> Any:
    def restore(tagged: dict[str, Any]) -> Any:
        kind = tagged.pop("type", None)
        if kind == "array":
            return archive[tagged["name"]]
        if kind == "tuple":
            return tuple(tagged["items"])
        return dict(tagged["items"]) if kind == "dict" else known[kind](**tagged)

    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            name, result = json.loads(archive["text"].tobytes(), object_hook=restore)
    except Exception:  # absent or damaged, in whatever way: the archive has checksums
        return None
    return result if name == path.name else None


def _write(path: Path, result: Any) -> None:
    arrays: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = value
            return {"type": "array", "name": name}
        if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
            names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
            return {"type": type(value).__name__} | {n: plain(getattr(value, n)) for n in names}
        if isinstance(value, dict):
            return {"type": "dict", "items": [[key, plain(x)] for key, x in value.items()]}
        if isinstance(value, tuple):
            return {"type": "tuple", "items": [plain(item) for item in value]}
        return [plain(item) for item in value] if isinstance(value, list) else value

    text = np.frombuffer(json.dumps([path.name, plain(result)]).encode(), np.uint8)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            np.savez(whole := Path(scratch, path.name), text=text, **arrays)
            whole.replace(path)  # another process sees the old entry or the new one
        _prune(path.parent)


def _prune(home: Path) -> None:
    """Remove the oldest entries beyond the limit. The folder may hold other people's files too."""
    entries = [(path.stat(), path) for path in home.glob(f"{'[0-9a-f]' * 40}.npz")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MAX_CACHE_BYTES:
            path.unlink(missing_ok=True)
