"""Classes and functions that settings name as "module:Name", and digests of a user's own."""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from marc_env import InputError
from marc_env.support.fingerprint import fingerprint
from marc_env.support.plugins import import_factory, is_ours

_NAME = re.compile(r"[^\W\d][\w.]*:[^\W\d]\w*")
_LIBRARIES = ("stable_baselines3", "sb3_contrib", "torch")  # results record their versions


def is_name(value: Any) -> bool:
    """Tell whether a value is a text of the form "module:Name"."""
    return isinstance(value, str) and _NAME.fullmatch(value) is not None


def name_of(code: Any) -> str | None:
    """Return the "module:Name" that imports a class or a function, or None if none does."""
    module = getattr(code, "__module__", None)
    name = getattr(code, "__qualname__", "")
    if module is None or getattr(sys.modules.get(module), name, None) is not code:
        return None
    # A spawned process calls the main script so, and knows it as __main__ too.
    return f"{module.replace('__mp_main__', '__main__')}:{name}"


def as_data(value: Any) -> Any:
    """Return a setting as JSON data, with each class by its name.

    Raises:
        InputError: for anything else, which a run could not store.
    """
    if hasattr(value, "tolist") and not isinstance(value, type):
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): as_data(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, bytes):
        return [as_data(item) for item in value]
    name = name_of(value) if isinstance(value, type) else None
    if name is None:
        raise InputError(
            f"a run cannot store the setting {value!r}: use numbers, texts, lists, dictionaries, "
            "and classes from the top level of a module"
        )
    return name


def names_in(value: Any) -> Iterator[str]:
    """Yield each "module:Name" in some JSON data."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from names_in(item)
    elif is_name(value):
        yield value


def is_library(name: str) -> bool:
    """Tell whether a module's name, or a "module:Name", belongs to SB3, torch or marc-env."""
    package = re.split("[.:]", name)[0]
    return package in _LIBRARIES or is_ours(package)


def users_classes(settings: dict[str, Any]) -> dict[str, Any]:
    """Import the classes of a user's own that training settings name, and return them by name."""
    names = names_in([settings.get("algo"), settings["hyperparameters"]])
    return {name: import_factory(name) for name in names if not is_library(name)}


def code_digests(settings: dict[str, Any]) -> dict[str, str]:
    """Hash the code of each user-defined class in the training settings, to detect later edits."""
    return {name: fingerprint(kind).digest for name, kind in users_classes(settings).items()}
