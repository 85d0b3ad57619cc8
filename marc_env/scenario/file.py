"""Reading a scenario from a TOML file."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from marc_env.errors import InputError, choice, shown
from marc_env.scenario.checked import Scenario
from marc_env.scenario.keywords import DECLARED, KEYWORDS, says_random
from marc_env.scenario.registration import DEFAULT_ID, make_scenario
from marc_env.support.text import as_path, decode, plain, read_bytes

FORMAT_VERSION = 1

_MAX_BYTES = 2**20
_STRING = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')""")


def load_scenario(path: str | os.PathLike[str], **changes: Any) -> Scenario:
    """Read a scenario from a TOML file, optionally with some keywords changed.

    The keys are `Scenario`'s keywords, `env` for a registered id to start from, and
    `format_version`. The path of an SNR trace or of a table of mean gains is relative to the file.
    `inf` stands for None.

    Args:
        path: the TOML file.
        **changes: keywords of `Scenario`, which override those in the file.

    Returns:
        The checked scenario.
    """
    file = as_path(path)
    keywords = _read_toml(file)
    try:
        _check_keys(keywords)
        keywords.pop("format_version", None)
        _resolve_values(keywords, file.parent)
        table_keyword = "trace" if keywords.get("placements") is None else "placements"
        if table_keyword in changes:
            keywords.pop("trace_unit", None)  # it describes the data that the file names
        env_id = keywords.pop("env", DEFAULT_ID)
        return make_scenario(env_id, **keywords | changes)
    except InputError as error:
        raise type(error)(f"{file}: {error}") from error


def _read_toml(file: Path) -> dict[str, Any]:
    """Parse a TOML file, accepting the typographic quotes and dashes that editors put in."""
    text = decode(read_bytes(file, "scenario", _MAX_BYTES), str(file))
    # Strings are the user's own text, such as a path: tidy only what lies between them.
    pieces = _STRING.split(text)
    pieces[::2] = [
        plain(piece).replace("\u2018", "'").replace("\u2019", "'") for piece in pieces[::2]
    ]
    try:
        return tomllib.loads("".join(pieces))
    except (ValueError, RecursionError) as error:  # also a number of thousands of digits
        raise InputError(
            f"{file} is not valid TOML: {error}. Write lines such as snr_db = 7.5, with text "
            "in quotes and a Windows path in single quotes"
        ) from error


def _check_keys(keywords: dict[str, Any]) -> None:
    """Raise `InputError` if a scenario file is empty, or has an unknown key or format version."""
    if not keywords:
        raise InputError("the file sets nothing")
    for key in keywords:
        choice("key", key, ("env", *KEYWORDS, "format_version"))
    version = keywords.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(f"format_version is {shown(version)}; this release reads {FORMAT_VERSION}")


def _resolve_values(keywords: dict[str, Any], folder: Path) -> None:
    """Replace words such as "none" by None, and make file names relative to `folder`, in place."""
    for key, declared in DECLARED.items():
        value = keywords.get(key)
        if isinstance(value, str | float) and str(value).lower() in declared.words_for_none:
            keywords[key] = None
    for key in ("trace", "placements"):
        name = keywords.get(key)
        if isinstance(name, str) and not (key == "placements" and says_random(name)):
            keywords[key] = folder / as_path(name)
