"""Making a worker's copies of a user's modules equal to those that were fingerprinted.

A worker imports them from their files. Values that the user's process holds in place of the files'
are then set there too, and code that differs is refused. A module that the user's process has not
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

# Each module's spec, which a reload replaces, and the digest of its file when it was first met.
_first_met: dict[str, tuple[Any, str]] = {}


class Member(NamedTuple):
    """One value of a module. `pickled` is None for code, and for what cannot be pickled."""

    place: Place
    digest: str
    is_code: bool
    pickled: bytes | None


class Snapshot(NamedTuple):
    """A module: its name, the digest of its file, and what it holds if it is imported."""

    name: str
    file: str
    members: tuple[Member, ...] | None


def snapshot(name: str, file: str) -> Snapshot:
    """A module as it is here. `file` is the digest that its file had for the fingerprint."""
    if (module := sys.modules.get(name)) is None:
        return Snapshot(name, file, None)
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
    found = [_member(*each) for each in places(module)]
    if type(module.__loader__) is not SourceFileLoader:  # a hook, such as pytest's, rewrites code
        found = [member for member in found if not member.is_code]
    return Snapshot(name, file, tuple(found))


def restore(wanted: Snapshot) -> None:
    """Make a module in a worker what it is in the user's process."""
    if wanted.members is not None:
        _import_as(wanted)
    elif (location := locate(wanted.name)) is not None:
        _require_same_file(location.file, wanted)


def _require_same_file(file: str | None, wanted: Snapshot) -> None:
    if file_digest(file) != wanted.file:
        raise InputError(
            f"{file} is not the file that the benchmark started with: it was edited since, or "
            "this worker has another copy"
        )


@functools.cache  # once in a worker: what its jobs then do to a module is the user's affair
def _import_as(wanted: Snapshot) -> None:
    try:
        module = importlib.import_module(wanted.name)
    except ImportError:
        return  # the job says so itself, if it needs the module
    _require_same_file(module.__file__, wanted)
    here = dict(places(module))
    for place, digest, is_code, pickled in wanted.members or ():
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


def _member(place: Place, value: Any) -> Member:
    is_code, pickled = callable(value) and hasattr(value, "__qualname__"), None
    if not is_code:  # the pickle of code is its name, which tells a worker nothing new
        with contextlib.suppress(Exception):  # whatever its own pickling raises
            pickled = cloudpickle.dumps(value)
    return Member(place, own_digest(value), is_code, pickled)
