"""Importing a user's code by the name `module:factory`, and telling it from installed code."""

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
    _search_working_folder()
    try:
        factory = getattr(importlib.import_module(module), name)
    except Exception as error:
        cause = _name_clash(module) or f"{type(error).__name__}: {error}"
        raise InputError(f"cannot import {spec!r}: {cause}") from error
    if not callable(factory):
        raise InputError(f"{spec!r} is not a function or a class")
    return factory


def _search_working_folder() -> None:
    """Put the current folder on the import path, after the installed packages.

    An editable install puts marc-env's repository there too, whose train.py must not hide the
    user's.
    """
    here = Path.cwd()
    clone = Path(__file__).parents[2]
    if str(here) in sys.path:
        return
    users_train = (here / "train.py").exists() or (here / "train/__init__.py").exists()
    if users_train and (clone / "train.py").exists() and str(clone) in sys.path:
        sys.path.insert(sys.path.index(str(clone)), str(here))
    else:
        sys.path.append(str(here))


def _name_clash(module: str) -> str | None:
    """Return an error message if another module shadows this one in the current folder."""
    parts = module.split(".")
    local = Path(*parts)
    if not (local.with_suffix(".py").exists() or (local / "__init__.py").exists()):
        return None
    top = parts[0]
    other = getattr(sys.modules.get(top), "__file__", None)
    if other is None or Path(other).resolve().is_relative_to(Path(top).resolve()):
        return None
    if Path(other).resolve() == Path(f"{top}.py").resolve():
        return None
    return f"the name {top!r} is taken by {other}: rename your {top!r}, such as to my_{top}"


def call_factory(name: str, factory: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's factory and return its result. Any failure becomes an `InputError`."""
    try:
        return factory(*arguments)
    except Exception as error:
        raise InputError(f"making {name} failed: {type(error).__name__}: {error}") from error


def unwrapped(factory: Any) -> Any:
    """Return the function or class inside a `functools.partial`, or else the factory itself."""
    return unwrapped(factory.func) if isinstance(factory, functools.partial) else factory


def source_digest(factory: Callable[..., Any]) -> str:
    """Return a hash of a factory's name, its module's source and any `partial` arguments."""
    inner = unwrapped(factory)
    text = getattr(inner, "__qualname__", type(inner).__name__)
    with contextlib.suppress(OSError, TypeError):
        text += inspect.getsource(inspect.getmodule(inner) or inner)
    if isinstance(factory, functools.partial):  # an object's address differs from run to run
        text += re.sub(" at 0x[0-9a-fA-F]+", "", repr((factory.args, factory.keywords)))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def is_ours(module: str) -> bool:
    """Tell whether a module's name belongs to one of marc-env's two packages."""
    return module.partition(".")[0] in ("agents", "marc_env")


def is_users(module: ModuleType | None) -> bool:
    """Tell whether a module is a user's file or folder: neither installed nor part of marc-env."""
    if module is None:
        return False
    path = vars(module).get("__file__") or next(iter(vars(module).get("__path__", ())), None)
    return path is not None and is_users_file(module.__name__, path)


def is_users_file(module: str, file: str) -> bool:
    """Tell whether a module's file exists, and is neither installed nor part of marc-env."""
    if is_ours(module) or not Path(file).exists():
        return False
    return not file.startswith(_installed()) and "site-packages" not in Path(file).parts


@functools.cache
def _installed() -> tuple[str, ...]:
    """Return the folders of the standard library and of installed packages."""
    return tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
