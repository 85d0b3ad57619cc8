"""A cache of slow results, in memory and in the user's cache folder. A failure costs only time.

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
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from marc_env.scenario import Scenario
from marc_env.support.fingerprint import installed_version, package_digest
from marc_env.support.text import as_path

F = TypeVar("F", bound=Callable[..., Any])

WORTH_KEEPING_SECONDS = 0.1  # a placement's programme takes little more, and an evaluation needs 28
MAX_CACHE_BYTES = 2**29

# A result in memory: the function's name, its arguments, and the result.
Entry = tuple[str, tuple[Any, ...], Any]

_memories: dict[str, Callable[..., list[Any]]] = {}  # each cached function's, by its name
_recordings: list[list[Entry]] = []


def folder() -> Path | None:
    """Return the folder that holds the cache's entries, or None if the cache is off."""
    setting = os.environ.get("MARC_CACHE_DIR")
    if setting is not None:
        return as_path(setting) if setting else None
    import platformdirs

    return platformdirs.user_cache_path("marc-env", appauthor=False)


def cached(
    *types: type, in_memory: int = 256, keep_if: Callable[[Any], bool] = lambda _: True
) -> Callable[[F], F]:
    """Return a decorator that caches a function's results by its scenario and arguments.

    The last `in_memory` results stay in memory, and slow ones also go to disk. A result may hold
    arrays, plain values, and the dataclasses and named tuples listed in `types`. Keyword arguments
    are passed on but are no part of the key, so they must not change the result. A custom channel
    may depend on anything, so its results last only as long as the outermost call: see
    `Scenario.pinned`.

    Each caller gets lists and dictionaries of its own, and the arrays are read-only, so that no
    caller can change what the next one gets. A result that fails `keep_if` is not kept.
    """
    known = {kind.__name__: kind for kind in types}

    def decorate(function: F) -> F:
        """Wrap `function` so that it looks in memory, then on disk, and only then computes."""

        @functools.lru_cache(maxsize=in_memory)
        def holder_for(*arguments: Any) -> list[Any]:
            """Return the list that caches this call's result in memory; it starts empty."""
            return []

        name = f"{function.__module__}.{function.__name__}"
        _memories[name] = holder_for

        @functools.wraps(function)
        def call(scenario: Scenario, *arguments: Any, **keywords: Any) -> Any:
            """Return a copy of the cached result, after computing it if there is none."""
            scenario = scenario.pinned()
            holder = holder_for(scenario, *arguments)
            if holder:
                return _own_copy(holder[0])
            path = _entry(function, scenario, arguments)
            result = None if path is None else _read(path, known)
            if result is None:
                start = time.perf_counter()
                result = function(scenario, *arguments, **keywords)
                if not keep_if(result):
                    return result
                slow = time.perf_counter() - start >= WORTH_KEEPING_SECONDS
                # The source may have changed meanwhile.
                if path is not None and slow and path == _entry(function, scenario, arguments):
                    _write(path, result)
            holder.append(result)
            for entries in _recordings:
                entries.append((name, (scenario, *arguments), result))
            return _own_copy(result)

        call.cache_clear = holder_for.cache_clear  # type: ignore[attr-defined]
        return cast(F, call)

    return decorate


@contextlib.contextmanager
def recording() -> Iterator[list[Entry]]:
    """Collect the cache entries that the `with` block adds, to send them to another process."""
    _recordings.append([])
    try:
        yield _recordings[-1]
    finally:
        _recordings.pop()


def remember(entries: list[Entry]) -> None:
    """Add cache entries that a forked process recorded to this process's in-memory cache."""
    for name, arguments, result in entries:
        if name in _memories:  # unless only that process has imported the function
            _memories[name](*arguments)[:] = [result]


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
    """Return the cache file for this call of `function`, or None if it cannot be kept on disk."""
    if scenario.channel is not None:
        return None
    with contextlib.suppress(OSError, RuntimeError, KeyError):  # no home folder, or no source
        cache_folder = folder()
        if cache_folder is None:
            return None
        keywords = scenario.digested()
        packages = dict.fromkeys(["marc_env", function.__module__.partition(".")[0]])
        code = [package_digest(name) for name in packages]
        if None in code:
            return None
        code += [_version(library) for library in ("numpy", "scipy", "numba")]
        key = repr((function.__module__, function.__name__, keywords, arguments, code))
        return cache_folder / f"{hashlib.sha256(key.encode()).hexdigest()[:40]}.npz"
    return None


def _version(library: str) -> str:
    """Return a library's imported version, since an upgrade may have changed the installed one."""
    return getattr(sys.modules.get(library), "__version__", None) or installed_version(library)


def _read(path: Path, known: dict[str, type]) -> Any:
    """Load the result in a cache file, or return None if it is absent, damaged or renamed.

    `known` maps names to the dataclasses and named tuples that the result may hold.
    """

    def restore(tagged: dict[str, Any]) -> Any:
        """Rebuild the array, tuple, dictionary or record that a tagged JSON object stands for."""
        kind = tagged.pop("type", None)
        if kind == "array":
            return archive[tagged["name"]]
        if kind == "tuple":
            return tuple(tagged["items"])
        if kind == "dict":
            return dict(tagged["items"])
        return known[kind](**tagged)

    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            name, result = json.loads(archive["text"].tobytes(), object_hook=restore)
    except Exception:  # absent or damaged, in whatever way: the archive has checksums
        return None
    return result if name == path.name else None


def _write(path: Path, result: Any) -> None:
    """Store a result in a cache file atomically, and prune the folder. OS errors are ignored."""
    arrays: dict[str, Any] = {}
    encoded = _encode(result, arrays)
    text = np.frombuffer(json.dumps([path.name, encoded]).encode(), np.uint8)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch, path.name)
            np.savez(draft, text=text, **arrays)
            draft.replace(path)  # another process sees the old entry or the new one
        _prune(path.parent)


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """Return a value as JSON data tagged with its types, and put its arrays into `arrays`."""
    if isinstance(value, np.ndarray):
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"type": "array", "name": name}
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        fields = {name: _encode(getattr(value, name), arrays) for name in names}
        return {"type": type(value).__name__} | fields
    if isinstance(value, dict):
        items = [[key, _encode(item, arrays)] for key, item in value.items()]
        return {"type": "dict", "items": items}
    if isinstance(value, tuple):
        return {"type": "tuple", "items": [_encode(item, arrays) for item in value]}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    return value


def _prune(cache_folder: Path) -> None:
    """Delete the oldest entries beyond `MAX_CACHE_BYTES`, and leave the folder's other files."""
    entries = [(path.stat(), path) for path in cache_folder.glob(f"{'[0-9a-f]' * 40}.npz")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MAX_CACHE_BYTES:
            path.unlink(missing_ok=True)
