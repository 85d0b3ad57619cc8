"""Users' own code, named as `module:factory`."""

import importlib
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
