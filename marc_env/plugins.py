"""Users' own code, named as `module:factory`."""

import contextlib
import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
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


def source_digest(factory: Callable[..., Any]) -> str:
    """A fingerprint of a factory's name and its module's source, by which an edit is noticed."""
    text = getattr(factory, "__qualname__", type(factory).__name__)
    with contextlib.suppress(OSError, TypeError):
        text += inspect.getsource(inspect.getmodule(factory) or factory)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
