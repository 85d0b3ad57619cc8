"""Synchronising a worker's copies of a user's modules with those of the main process.

A worker imports them from their files. Values that the main process has changed since its import
are then set there too, and code that differs is an error. A module that the main process has not
imported is only compared by its text: a job imports it if it needs it.
"""

import contextlib
import functools
import importlib
import pickle
import sys
import warnings
from importlib.machinery import SourceFileLoader
from typing import Any, NamedTuple

import cloudpickle

from marc_env import InputError, InputWarning
from marc_env.support.fingerprint import file_digest, own_digest, places
from marc_env.support.lazy_imports import Place, locate


class _FirstMet(NamedTuple):
    """A user's module's import spec and file hash when it was first seen.

    They reveal a file that was edited without being reloaded.
    """

    spec: Any
    file: str


_first_met: dict[str, _FirstMet] = {}


class Member(NamedTuple):
    """One attribute of a user's module: its attribute path (`place`), hash and pickled value.

    `pickled` is None for code, and for what cannot be pickled.
    """

    place: Place
    digest: str
    is_code: bool
    pickled: bytes | None


class ModuleSnapshot(NamedTuple):
    """A user's module as the main process has it, for a worker to compare with and restore.

    `file` is the hash of its file. `members` is None if the module has not been imported.
    """

    name: str
    file: str
    members: tuple[Member, ...] | None


def snapshot(name: str, file: str) -> ModuleSnapshot:
    """Record a user's module as it is in this process, so that a worker can `restore` it.

    `file` is the hash that the module's source file had when the job was defined.
    """
    module = sys.modules.get(name)
    if module is None:
        return ModuleSnapshot(name, file, None)
    if name not in _first_met or _first_met[name].spec is not module.__spec__:
        _first_met[name] = _FirstMet(module.__spec__, file)
    if _first_met[name].file != file:
        warnings.warn(
            f"{module.__file__} was edited after it was imported: reload it. Jobs that import it "
            "run the file as it is now",
            InputWarning,
            stacklevel=2,
        )
        return ModuleSnapshot(name, file, ())
    members = [_member(place, value) for place, value in places(module)]
    if type(module.__loader__) is not SourceFileLoader:  # a hook, such as pytest's, rewrites code
        members = [member for member in members if not member.is_code]
    return ModuleSnapshot(name, file, tuple(members))


def restore(wanted: ModuleSnapshot) -> None:
    """Make a module in this worker match its snapshot. Raise `InputError` if its code differs."""
    if wanted.members is not None:
        _import_as(wanted)
    elif (location := locate(wanted.name)) is not None:
        _require_same_file(location.file, wanted)


def _require_same_file(file: str | None, wanted: ModuleSnapshot) -> None:
    """Raise `InputError` if a worker's copy of a source file differs from the main process's."""
    if file_digest(file) != wanted.file:
        raise InputError(
            f"{file} is not the file that the benchmark started with: it was edited since, or "
            "this worker has another copy"
        )


@functools.cache  # once in a worker: what its jobs then do to a module is the user's affair
def _import_as(wanted: ModuleSnapshot) -> None:
    """Import a user's module in a worker, and set its variables to the main process's values."""
    try:
        module = importlib.import_module(wanted.name)
    except ImportError:
        return  # the job says so itself, if it needs the module
    _require_same_file(module.__file__, wanted)
    imported = dict(places(module))
    for place, digest, is_code, pickled in wanted.members or ():
        if place in imported and own_digest(imported[place]) == digest:
            continue
        name = ".".join([wanted.name, *place])
        if is_code:
            raise InputError(
                f"{name} is not what {module.__file__} defines: reload the module after an edit, "
                "and change its code only in the file"
            )
        if pickled is None:
            message = f"{name} cannot be pickled, so jobs have it as {module.__file__} makes it"
            warnings.warn(message, InputWarning, stacklevel=2)
        else:
            owner = functools.reduce(getattr, place[:-1], module)
            setattr(owner, place[-1], pickle.loads(pickled))


def _member(place: Place, value: Any) -> Member:
    """Record a module's attribute at the path `place`: its hash and, unless code, its pickle."""
    is_code = callable(value) and hasattr(value, "__qualname__")
    pickled = None
    if not is_code:  # the pickle of code is its name, which tells a worker nothing new
        with contextlib.suppress(Exception):  # whatever its own pickling raises
            pickled = cloudpickle.dumps(value)
    return Member(place, own_digest(value), is_code, pickled)
