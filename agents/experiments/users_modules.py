"""Making a worker's copies of a user's modules equal to those that were fingerprinted.

A worker imports them from their files. Values that the user's process holds in place of the files'
are then set there too, and code that differs is refused.
"""

import contextlib
import functools
import importlib
import pickle
import sys
import warnings
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from marc_env import InputError, InputWarning
from marc_env.support.fingerprint import file_digest, members, own_digest

# A member of a module, or of one of its classes or functions.
Place = tuple[str, ...]

# Each module's spec, which a reload replaces, and the digest of its file when it was first met.
_first_met: dict[str, tuple[Any, str]] = {}


class Member(NamedTuple):
    """One value of a module. `pickled` is None for code, and for what cannot be pickled."""

    place: Place
    digest: str
    is_code: bool
    pickled: bytes | None


class Snapshot(NamedTuple):
    """A module: its name, the digest of its file, and what it holds."""

    name: str
    file: str
    members: tuple[Member, ...]


def snapshot(name: str, file: str) -> Snapshot:
    """A module as it is here. `file` is the digest that its file had for the fingerprint."""
    module = sys.modules[name]
    if name not in _first_met or _first_met[name][0] is not module.__spec__:
        _first_met[name] = module.__spec__, file
    if _first_met[name][1] != file:
        warnings.warn(
            f"{module.__file__} was edited after it was imported: reload it. Jobs that import it "
            "run the file as it is now",
            InputWarning,
            stacklevel=2,
        )
        return Snapshot(name, file, ())
    found = [_member(*each) for each in _members(module)]
    if type(module.__loader__) is not SourceFileLoader:  # a hook, such as pytest's, rewrites code
        found = [member for member in found if not member.is_code]
    return Snapshot(name, file, tuple(found))


@functools.cache  # once in a worker: what its jobs then do to a module is the user's affair
def restore(wanted: Snapshot) -> None:
    """Import a module in a worker, and make it what it is in the user's process."""
    try:
        module = importlib.import_module(wanted.name)
    except ImportError:
        return  # the job says so itself, if it needs the module
    if file_digest(module) != wanted.file:
        raise InputError(
            f"{module.__file__} is not the file that the benchmark started with: it was edited "
            "since, or this worker has another copy"
        )
    here = dict(_members(module))
    for place, digest, is_code, pickled in wanted.members:
        if place in here and own_digest(here[place]) == digest:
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
            setattr(functools.reduce(getattr, place[:-1], module), place[-1], pickle.loads(pickled))


def _members(module: ModuleType) -> Iterator[tuple[Place, Any]]:
    for name, value in members(module).items():
        yield (name,), value
        if isinstance(value, FunctionType) and value.__globals__ is vars(module):
            yield (name, "__defaults__"), value.__defaults__
        if isinstance(value, type) and value.__module__ == module.__name__:
            for inner, member in members(value).items():
                if callable(member) or not inner.startswith("_"):  # not what libraries note there
                    yield (name, inner), member


def _member(place: Place, value: Any) -> Member:
    is_code, pickled = callable(value) and hasattr(value, "__qualname__"), None
    if not is_code:  # the pickle of code is its name, which tells a worker nothing new
        with contextlib.suppress(Exception):  # whatever its own pickling raises
            pickled = cloudpickle.dumps(value)
    return Member(place, own_digest(value), is_code, pickled)
