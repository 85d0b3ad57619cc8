"""A fingerprint of a user's code as it is in this process, with every value that it can reach.

A file's text cannot serve: it misses a closure's parameter, a constant that was set at run time,
and code in a notebook. A pickle cannot either, as equal objects pickle differently from one process
to the next. Installed code stands as its name. Files that the code opens are not seen.
"""

import contextlib
import dis
import functools
import hashlib
import importlib
import importlib.util
import random
import secrets
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from marc_env.support.plugins import is_users, is_users_file

# Among the first things that `import marc_env` does.
_IMPORTED_AT = time.time()
# What Python notes of a class, in part only once it has been used.
_BOOKKEEPING = {"__doc__", "__annotations__", "__slotnames__", "__firstlineno__"}


class Fingerprint(NamedTuple):
    """`digest` covers everything. `files` has that of each user's file reached, by its module."""

    digest: str
    files: dict[str, str]


def fingerprint(value: Any) -> Fingerprint:
    """That of a function, a class or an object. One too deep to read matches no other."""
    walk = _Walk(_is_users_code)
    try:
        digest = walk.digest(value)
    except RecursionError:
        digest = secrets.token_hex(8)
    modules = (sys.modules.get(name) for name in sorted(walk.modules - {"__main__"}))
    files = {each.__name__: file_digest(each) for each in modules if each and is_users(each)}
    return Fingerprint(_hash(digest, files), files)


def digest_within(package: str, value: Any) -> str:
    """The digest of a value, in which only the code of one package or module is read."""
    return _Walk(lambda module: f"{module}.".startswith(f"{package}.")).digest(value)


def own_digest(value: Any) -> str:
    """The digest of a value alone: other code stands as its name, and a function as its body."""
    is_function = isinstance(value, FunctionType)
    return _Walk(lambda module: False).digest(value.__code__ if is_function else value)


def file_digest(module: ModuleType) -> str:
    """The digest of a module's file as it is now, whatever its line ends."""
    try:
        return _hash(Path(module.__file__ or "").read_bytes().splitlines())
    except OSError:
        return "unreadable"


def package_digest(package: str) -> str | None:
    """The digest of a package's files, or None if one has changed since marc-env was imported.

    Its modules load on first use, so this process may then run a mix of old and new code.
    """
    paths = sorted(Path(sys.modules[package].__file__ or "").parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    changed_at = max(max(status.st_mtime, status.st_ctime) for status in map(Path.stat, paths))
    return digest if changed_at < _IMPORTED_AT else None


@functools.cache
def installed_version(library: str) -> str:
    """As it was when this process first asked. Reading it takes milliseconds."""
    from importlib.metadata import version

    return version(library)


def members(owner: ModuleType | type) -> dict[str, Any]:
    """What a module or a class defines. A package's modules come and go with other imports."""
    found = sorted(vars(owner).items())
    if isinstance(owner, type):
        return {name: value for name, value in found if name not in _BOOKKEEPING}
    own = {n: x for n, x in found if not (n.startswith("__") or _is_submodule(x, owner))}
    return _settled(own, owner.__name__)


class _Walk:
    """Digests of values. It reads the code of the modules that `opens` accepts, and notes them."""

    def __init__(self, opens: Callable[[str], bool]) -> None:
        self.modules: set[str] = set()
        self._opens = opens
        self._seen: dict[int, tuple[Any, str]] = {}  # a value is held, so that its id stays its own

    def digest(self, value: Any) -> str:
        if type(value) is int:
            return hex(value)  # repr has a limit on digits
        if value is None or type(value) in (bool, float, complex, str):
            return repr(value)
        if type(value) in (bytes, bytearray):
            return hashlib.sha256(value).hexdigest()
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            parts = [self.digest(part) for part in self._parts(value)]
            if isinstance(value, set | frozenset):
                parts.sort()
            self._seen[id(value)] = value, _hash(type(value).__name__, parts)
        return self._seen[id(value)][1]

    def _enters(self, module: str) -> bool:
        if opened := self._opens(module):
            self.modules.add(module)
        return opened

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in (list, tuple, set, frozenset):
            return list(value)
        if type(value) in (dict, MappingProxyType):
            return list(value.items())
        if isinstance(value, CodeType):
            arguments = (value.co_argcount, value.co_kwonlyargcount, value.co_varnames)
            return [value.co_code, value.co_consts, value.co_names, arguments]
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, ModuleType):
            if self._enters(value.__name__):
                return [members(value)]
            return [value.__name__]
        if isinstance(value, type):
            if self._enters(value.__module__):
                return [value.__qualname__, value.__bases__, members(value)]
            return [value.__module__, value.__qualname__]
        return [type(value), *_contents(value)]

    def _function(self, function: FunctionType) -> list[Any]:
        parts: list[Any] = [function.__qualname__]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                parts.append(cell.cell_contents)
        namespace = function.__globals__
        module = namespace.get("__name__", "__main__")
        if not self._enters(module):
            return [module, *parts]
        codes = list(_nested(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        used = _settled({name: namespace[name] for name in names if name in namespace}, module)
        modules = [value for value in used.values() if isinstance(value, ModuleType)]
        modules += [each for code in codes for each in _imported(code, namespace)]
        for package in modules:  # it grows: `a.b.c` reaches three modules
            if is_users(package):
                inside = (vars(package)[name] for name in names if name in vars(package))
                modules += [each for each in inside if _is_submodule(each, package)]
        defaults = (function.__defaults__, function.__kwdefaults__)
        return [*parts, function.__code__, defaults, vars(function), used, modules]


def _contents(value: Any) -> list[Any]:
    """What an object holds: as a rule, what a pickle of it would."""
    kind = type(value)
    if kind is property:
        return [value.fget, value.fset]
    if kind in (staticmethod, classmethod):
        return [value.__func__]
    if kind is functools.cached_property:
        return [value.func]
    if kind.__name__ == "method":
        return [value.__func__, value.__self__]
    if "__wrapped__" in getattr(value, "__dict__", ()) and not _is_users_code(kind.__module__):
        return [value.__wrapped__]  # such as a cached or a compiled function
    try:
        if kind.__module__.startswith("torch") and hasattr(kind, "detach"):
            return [value.detach().cpu().tolist()]  # a tensor's pickle holds its address
        reduced = value.__reduce_ex__(4)
    except Exception:  # a lock or an open file, of which only the type tells anything
        return [getattr(value, "__name__", None)]
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _settled(values: dict[str, Any], module: str) -> dict[str, Any]:
    """A module's values without its random generators, which differ in every process."""
    if module == "__main__":  # its seeds may come from anywhere, and not only from its file
        return values
    generators = (np.random.Generator, np.random.RandomState, random.Random)
    return {name: value for name, value in values.items() if not isinstance(value, generators)}


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _imported(code: CodeType, namespace: dict[str, Any]) -> Iterator[ModuleType]:
    """The user's modules that a function imports when it runs. They are imported now."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    names = []
    for level, taken, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":  # the two steps before it load its arguments
            name = "." * level.argval + step.argval
            stem = name if name.endswith(".") else f"{name}."
            names += [name, *(stem + each for each in taken.argval or ())]
    if {"import_module", "__import__"} & set(code.co_names):
        names += [constant for constant in code.co_consts if isinstance(constant, str)]
    for name in names:
        try:
            full = importlib.util.resolve_name(name, namespace.get("__package__"))
            spec = importlib.util.find_spec(top := full.partition(".")[0])
            places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
            if any(place and is_users_file(top, place) for place in places):
                yield importlib.import_module(full)
        except Exception:  # it is no module, or it fails again when the function runs
            continue


def _is_submodule(value: Any, package: ModuleType) -> bool:
    return isinstance(value, ModuleType) and value.__name__.startswith(f"{package.__name__}.")


def _is_users_code(name: str) -> bool:
    """Whether a module is a user's file, a notebook, or made at run time."""
    module = sys.modules.get(name)
    if name == "__main__" or module is None or is_users(module):
        return True
    return not (vars(module).get("__spec__") or vars(module).get("__file__") or "." in name)


def _hash(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()[:16]
