"""Content hashes (fingerprints) of a user's loaded code and of every value that it can reach.

A file's text cannot serve: it misses a closure's parameter, a constant that was set at run time,
and code in a notebook. A pickle cannot either, as equal objects pickle differently across
processes. Installed code is hashed by name. Files that the code opens are not seen.

Stored digests must outlast changes to marc-env. So its objects are hashed by value, without their
module paths or the names of their private attributes.

No module is imported for a fingerprint, as that would run it. One that is imported only inside a
function is hashed by its source, and by the values that were changed after its import.
"""

import contextlib
import functools
import hashlib
import random
import secrets
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from marc_env.errors import InputWarning
from marc_env.support import lazy_imports
from marc_env.support.lazy_imports import Location, Place
from marc_env.support.plugins import is_ours, is_users

# It starts the digest of code with lazy imports.
LAZY_PREFIX = "lazy-"
# Among the first things that `import marc_env` does.
_IMPORTED_AT = time.time()
# What Python notes of a class, in part only once it has been used.
_BOOKKEEPING = {"__doc__", "__annotations__", "__slotnames__", "__firstlineno__"}
STATE = 2  # the index of an object's attributes in what `__reduce_ex__` returns
_PLAIN = (bool, int, float, str, tuple, type(None))
_NO_DEFAULT = object()


class Fingerprint(NamedTuple):
    """A hash of some code and all that it uses, with the hash of each source file by module."""

    digest: str
    files: dict[str, str]


class _FirstSeen(NamedTuple):
    """A snapshot of a module, to detect later changes: its import spec and its members' hashes."""

    spec: Any
    digests: dict[Place, str]


_first_seen: dict[str, _FirstSeen] = {}


def fingerprint(value: Any) -> Fingerprint:
    """Return a content hash of a function, class or object, and of the user's code it uses.

    It keys stored results. A value that is nested too deeply gets a unique random hash.
    """
    walk = _LastingWalk(is_users_code)
    digest = walk.digest_or_random(value)
    lazy: dict[str, Location] = {}
    changes = []
    while walk.lazy.keys() - lazy.keys():  # a changed value may be code with imports of its own
        reached = lazy_imports.with_their_imports(walk.lazy)
        for name in sorted(reached.keys() - lazy.keys()):
            if changed := _changed_since_import(name):
                changes.append((name, walk.digest_or_random(changed)))
        lazy |= reached
    files = walk.files()
    files |= {name: file_digest(location.file) for name, location in lazy.items() if location.file}
    files = dict(sorted(files.items()))
    digest = short_hash(digest, files, *changes)
    if lazy:
        digest = LAZY_PREFIX + digest
    return Fingerprint(digest, files)


def _changed_since_import(name: str) -> dict[Place, Any]:
    """Return the members of a module that are known to have been modified since its import.

    The source shows that for constants and plain functions. A computed value can only be compared
    with what it was when this process first saw it.
    """
    module = sys.modules.get(name)
    if module is None:
        return {}
    declared = lazy_imports.declared(vars(module).get("__file__"))
    values = dict(places(module))
    digests = {place: _own_digest_if_shallow(value) for place, value in values.items()}
    if name not in _first_seen or _first_seen[name].spec is not module.__spec__:
        _first_seen[name] = _FirstSeen(module.__spec__, digests)
        undeclared = {
            place: value for place, value in values.items() if place not in declared.constants
        }
        _warn_of_untracked(module, undeclared)
    constants = {place: own_digest(value) for place, value in declared.constants.items()}
    expected = _first_seen[name].digests | constants
    for place in declared.functions & values.keys():
        if not _is_defined_at(values[place], module, place):
            expected.pop(place, None)
    return {
        place: value for place, value in values.items() if digests[place] != expected.get(place)
    }


def _own_digest_if_shallow(value: Any) -> str:
    """Hash a value without following the code that it uses. Return "too deep" if that overflows."""
    try:
        return own_digest(value)
    except RecursionError:
        return "too deep"


def _is_defined_at(value: Any, module: ModuleType, place: Place) -> bool:
    """Tell whether a value is the function that the module defines under that attribute path."""
    if not isinstance(value, FunctionType):
        return False
    return value.__globals__ is vars(module) and value.__qualname__ == ".".join(place)


def _warn_of_untracked(module: ModuleType, members: dict[Place, Any]) -> None:
    """Warn that stored results may be stale, if the user may have set a module's values unseen.

    This concerns a module that is imported inside a function, and is hashed by its source text.
    """
    code = (ModuleType, property, classmethod, functools.cached_property)
    computed = {
        ".".join(place): value
        for place, value in members.items()
        if not (callable(value) or isinstance(value, code) or place[-1] == "__defaults__")
    }
    namespaces: list[Any] = [vars(sys.modules["__main__"])]
    for frame, _ in traceback.walk_stack(None):
        if is_users_code(frame.f_globals.get("__name__", "__main__")):
            namespaces += [frame.f_globals, frame.f_locals]
    held = {id(value) for namespace in namespaces for value in list(namespace.values())}
    own_code = [
        member
        for member in members.values()
        if getattr(member, "__module__", None) == module.__name__
    ]
    holds_module = any(id(owner) in held for owner in (module, *own_code))  # such as a setter
    for name, value in computed.items():
        is_mutable = not isinstance(value, int | float | str | tuple | None)
        if holds_module or (is_mutable and id(value) in held):
            warnings.warn(
                f"if you set {module.__name__}.{name} at run time, a stored result may be reused "
                f"for another value: import {module.__name__} at the top of the file that uses it, "
                "not inside a function",
                InputWarning,
                stacklevel=2,
            )
            return


def digest_within(package: str, value: Any) -> str:
    """Return a hash of a value that covers the code it uses from one package or module only."""
    return Walk(lambda module: f"{module}.".startswith(f"{package}.")).digest(value)


def own_digest(value: Any) -> str:
    """Return a hash of a value or a function's body, covering any other code by name only."""
    is_function = isinstance(value, FunctionType)
    return Walk(lambda module: False).digest(value.__code__ if is_function else value)


def file_digest(file: str | None) -> str:
    """Return the hash of a file's current text, whatever its line ends, or "unreadable"."""
    try:
        return short_hash(Path(file or "").read_bytes().splitlines())
    except OSError:
        return "unreadable"


def package_digest(package: str) -> str | None:
    """Return the hash of a package's files, or None if one changed since marc-env's import.

    Its modules load on first use, so this process may then run a mix of old and new code.
    """
    paths = sorted(Path(sys.modules[package].__file__ or "").parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    changed_at = max(max(status.st_mtime, status.st_ctime) for status in map(Path.stat, paths))
    return digest if changed_at < _IMPORTED_AT else None


@functools.cache
def installed_version(library: str) -> str:
    """Return a library's installed version. It is cached, as reading it takes milliseconds."""
    from importlib.metadata import version

    return version(library)


def members(owner: ModuleType | type) -> dict[str, Any]:
    """Return the attributes of a module or a class that its hash covers, sorted by name.

    A package's submodules are left out, as they depend on other imports.
    """
    attributes = sorted(vars(owner).items())
    if isinstance(owner, type):
        return {name: value for name, value in attributes if name not in _BOOKKEEPING}
    defined = {
        name: value
        for name, value in attributes
        if not (name.startswith("__") or _is_submodule(value, owner))
    }
    return _without_rngs(defined, owner.__name__)


def places(module: ModuleType) -> Iterator[tuple[Place, Any]]:
    """Yield the attribute path and value of a module's members and of its classes' members.

    The default arguments of the module's functions are yielded too.
    """
    for name, value in members(module).items():
        yield (name,), value
        if isinstance(value, FunctionType) and value.__globals__ is vars(module):
            yield (name, "__defaults__"), value.__defaults__
        if isinstance(value, type) and value.__module__ == module.__name__:
            for inner, member in members(value).items():
                if callable(member) or not inner.startswith("_"):  # not what libraries note there
                    yield (name, inner), member


class Walk:
    """A recursive hasher of Python values and of all the objects and code that they refer to.

    Code is read only in the modules whose names `opens` accepts, and those are noted in `modules`.
    The user's modules that this code imports when it runs are noted in `lazy`.
    """

    def __init__(self, opens: Callable[[str], bool]) -> None:
        self.modules: set[str] = set()
        self.lazy: dict[str, Location] = {}
        self._opens = opens
        self._seen: dict[int, tuple[Any, str]] = {}  # a value is held, so that its id stays its own

    def digest(self, value: Any) -> str:
        """Return a hash of a value's contents, the same in every process."""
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
            self._seen[id(value)] = value, short_hash(type(value).__name__, parts)
        return self._seen[id(value)][1]

    def digest_or_random(self, value: Any) -> str:
        """Return a value's hash, or a random one if the value is nested too deeply."""
        try:
            return self.digest(value)
        except RecursionError:
            return secrets.token_hex(8)

    def files(self) -> dict[str, str]:
        """Return the hash of each user's source file whose code was visited, by module name."""
        modules = (sys.modules.get(name) for name in sorted(self.modules - {"__main__"}))
        users = (module for module in modules if module and is_users(module))
        return {module.__name__: file_digest(module.__file__) for module in users}

    def _enters(self, module: str) -> bool:
        """Return whether a module's code is to be hashed, and record the module if so."""
        opened = self._opens(module)
        if opened:
            self.modules.add(module)
        return opened

    def _parts(self, value: Any) -> list[Any]:
        """Return the components to hash for a container, function, module, class or object."""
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
            return [self._home(value.__module__, value), value.__qualname__]
        return [type(value), *self._held_by(value)]

    def _home(self, module: str, code: type | FunctionType) -> str:
        """Return the module name to hash for a class or a function whose code is not hashed."""
        return module

    def _held_by(self, value: Any) -> list[Any]:
        """Return the values that make up an ordinary object's state, for hashing."""
        return _contents(value)

    def _function(self, function: FunctionType) -> list[Any]:
        """Return the parts to hash for a function: its name, its closure and maybe its code.

        If the code of the function's module is to be hashed, its bytecode, defaults, attributes,
        and the globals and modules that it uses all count.
        """
        parts: list[Any] = [function.__qualname__]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                parts.append(cell.cell_contents)
        namespace = function.__globals__
        module = namespace.get("__name__", "__main__")
        if not self._enters(module):
            return [self._home(module, function), *parts]
        codes = list(lazy_imports.nested_code(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        used = _without_rngs({name: namespace[name] for name in names if name in namespace}, module)
        modules = [value for value in used.values() if isinstance(value, ModuleType)]
        unread = self._meet_lazy_imports(function, modules)
        for package in modules:  # it grows: `a.b.c` reaches three modules
            if is_users(package):
                inside = (vars(package)[name] for name in names if name in vars(package))
                submodules = (member for member in inside if _is_submodule(member, package))
                modules += [member for member in submodules if member.__name__ not in unread]
        defaults = (function.__defaults__, function.__kwdefaults__)
        return [*parts, function.__code__, defaults, vars(function), used, modules]

    def _meet_lazy_imports(self, function: FunctionType, modules: list[ModuleType]) -> set[str]:
        """Record the user's modules that a function's body imports, and return their names.

        Their loaded contents are not hashed here, unless a subclass adds them to `modules` instead.
        """
        imported = lazy_imports.named_modules(
            function.__code__, function.__globals__.get("__package__")
        )
        self.lazy |= imported
        return set(imported)


class _LastingWalk(Walk):
    """An object hasher that ignores marc-env's module paths and private attribute names.

    Stored hashes therefore survive a refactoring of marc-env.
    """

    def _home(self, module: str, code: type | FunctionType) -> str:
        return "marc-env" if is_ours(module) else module

    def _function(self, function: FunctionType) -> list[Any]:
        if _is_our_named_function(function):
            return ["marc-env", function.__qualname__]  # without what its decorators hold
        return super()._function(function)

    def _held_by(self, value: Any) -> list[Any]:
        if isinstance(value, MethodType) and _is_our_named_function(value.__func__):
            return [value.__name__, value.__self__]  # whichever base class defines it
        ours = [kind for kind in type(value).__mro__ if is_ours(kind.__module__)]
        if any(kind.__name__ == "Scenario" for kind in ours):
            users_model = None if value.channel is None else value.channel_model.model
            return [self._attributes(value, value.digested(), ours), users_model]
        parts = _contents(value)
        if ours and len(parts) > STATE and type(parts[STATE]) is dict:
            parts[STATE] = self._attributes(value, parts[STATE], ours)
        return parts

    def _attributes(self, value: Any, state: dict[str, Any], ours: list[type]) -> list[Any]:
        """Return the attributes to hash for an instance of marc-env's classes `ours`.

        Attributes count by name, but marc-env's private ones by order alone. One that equals the
        class's default is left out, so that such attributes can be added. So is a private cached
        property.
        """
        private = {name for kind in ours for name in _names_in(kind) if name.startswith("_")}
        named = {}
        unnamed = []
        for name, held in state.items():
            default = getattr(type(value), name, _NO_DEFAULT)
            if name in private:
                if not isinstance(default, functools.cached_property):
                    unnamed.append(held)
            elif not (isinstance(default, _PLAIN) and self.digest(default) == self.digest(held)):
                named[name] = held
        return [sorted(named.items()), unnamed]


def _is_our_named_function(function: Any) -> bool:
    """Return whether a function belongs to marc-env and is reachable by its qualified name."""
    if not isinstance(function, FunctionType) or not is_ours(function.__module__ or ""):
        return False
    if is_users_code(function.__globals__.get("__name__", "__main__")):  # it wraps one of ours
        return False
    resolved: Any = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        resolved = getattr(resolved, name, None)
    return resolved is function


def _names_in(kind: type) -> Iterator[str]:
    """Yield the names that a class defines, and those that its methods use."""
    for name, member in vars(kind).items():
        yield name
        if isinstance(member, FunctionType):
            yield from member.__code__.co_names


def _contents(value: Any) -> list[Any]:
    """Return the values that an object holds: as a rule, those that its pickle would hold."""
    kind = type(value)
    if kind is property:
        return [value.fget, value.fset]
    if kind in (staticmethod, classmethod):
        return [value.__func__]
    if kind is functools.cached_property:
        return [value.func]
    if kind.__name__ == "method":
        return [value.__func__, value.__self__]
    if "__wrapped__" in getattr(value, "__dict__", ()) and not is_users_code(kind.__module__):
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


def _without_rngs(values: dict[str, Any], module: str) -> dict[str, Any]:
    """Return a module's values without its random generators, which differ in every process."""
    if module == "__main__":  # its seeds may come from anywhere, and not only from its file
        return values
    generators = (np.random.Generator, np.random.RandomState, random.Random)
    return {name: value for name, value in values.items() if not isinstance(value, generators)}


def _is_submodule(value: Any, package: ModuleType) -> bool:
    """Tell whether a value is a module inside the given package."""
    return isinstance(value, ModuleType) and value.__name__.startswith(f"{package.__name__}.")


def is_users_code(name: str) -> bool:
    """Tell whether the named module is a user's file, a notebook, or made at run time."""
    module = sys.modules.get(name)
    if name == "__main__" or module is None or is_users(module):
        return True
    return not (vars(module).get("__spec__") or vars(module).get("__file__") or "." in name)


def short_hash(*parts: Any) -> str:
    """Return 16 hexadecimal digits of the SHA-256 of the arguments' `repr`."""
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()[:16]
