"""Users' own code, named as `module:factory`."""

import contextlib
import functools
import hashlib
import importlib
import inspect
import re
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from marc_env.errors import InputError


def import_factory(spec: str) -> Callable[..., Any]:
    """Import `module:factory`, from the installed packages or the current folder."""
    module, _, name = spec.partition(":")
    if not (name.isidentifier() and all(part.isidentifier() for part in module.split("."))):
        raise InputError(f"{spec!r} is not of the form module:factory")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        factory = getattr(importlib.import_module(module), name)
    except Exception as error:
        raise InputError(f"cannot import {spec!r}: {type(error).__name__}: {error}") from error
    if not callable(factory):
        raise InputError(f"{spec!r} is not a function or a class")
    return factory


def call_factory(name: str, factory: Callable[..., Any], *arguments: Any) -> Any:
    """What a factory makes. Its failure is reported as the user's mistake."""
    try:
        return factory(*arguments)
    except Exception as error:
        raise InputError(f"making {name} failed: {type(error).__name__}: {error}") from error


def unwrapped(factory: Any) -> Any:
    """The function or class inside a `functools.partial`, or else the factory itself."""
    return unwrapped(factory.func) if isinstance(factory, functools.partial) else factory


def source_digest(factory: Callable[..., Any]) -> str:
    """A fingerprint of a factory's name and its module's source, by which an edit is noticed."""
    inner = unwrapped(factory)
    text = getattr(inner, "__qualname__", type(inner).__name__)
    with contextlib.suppress(OSError, TypeError):
        text += inspect.getsource(inspect.getmodule(inner) or inner)
    if isinstance(factory, functools.partial):  # an object's address differs from run to run
        text += re.sub(" at 0x[0-9a-fA-F]+", "", repr((factory.args, factory.keywords)))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def is_users(module: ModuleType | None) -> bool:
    """Whether a module is a file of the user's: not installed, and not part of marc-env."""
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    file = module and vars(module).get("__file__")
    if not (module and file) or module.__name__.partition(".")[0] in ("agents", "marc_env"):
        return False
    return not file.startswith(installed) and "site-packages" not in Path(file).parts


def imports_digest(factory: Callable[..., Any]) -> str:
    """A fingerprint of the user's other modules that a factory's module imports at its top."""
    first = inspect.getmodule(unwrapped(factory))
    found = [first] if first and is_users(first) else []
    for module in found:  # it grows as more are found
        for value in list(vars(module).values()):
            defined = inspect.isclass(value) or inspect.isfunction(value)
            other = sys.modules.get(value.__module__) if defined else value
            if inspect.ismodule(other) and other not in found and is_users(other):
                found.append(other)
    digest = hashlib.sha256()
    for module in found[1:]:
        with contextlib.suppress(OSError, TypeError):
            digest.update(inspect.getsource(module).encode())
    return digest.hexdigest()[:16]
