"""Writing files whole or not at all, and reading versioned JSON back."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from marc_env import InputError
from marc_env.files.text import decode, read_bytes

FORMAT_VERSION = 1
LOCK = ".lock"


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_bytes(text.encode(errors="replace"))


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write strict JSON atomically, with the format's version."""
    versioned = {"format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(versioned, indent=1, allow_nan=False) + "\n")


def read_json(path: Path, *required: str) -> dict[str, Any]:
    """What `write_json` wrote, if it has the `required` keys."""
    try:
        content = json.loads(decode(read_bytes(path, "JSON"), str(path)))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged: {error}") from error
    version = content.pop("format_version", None) if isinstance(content, dict) else None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version!r}; this release reads {FORMAT_VERSION}"
        )
    if missing := [key for key in required if key not in content]:
        raise InputError(f"{path} is damaged: it has no {missing[0]!r}")
    return content


def is_vacant(folder: Path) -> bool:
    """Whether a folder is absent, or holds only what an interrupted start leaves."""
    if not folder.exists():
        return True
    return folder.is_dir() and all(
        entry.name == LOCK or entry.name.startswith(".partial-") for entry in folder.iterdir()
    )


def require_vacant(folder: Path, hint: str = "") -> None:
    """Refuse an output folder that holds anything."""
    if not is_vacant(folder):
        raise InputError(f"{folder} exists already, and is never overwritten: choose another{hint}")


def require_new(path: Path) -> None:
    """Refuse an output file that exists."""
    if path.exists():
        raise InputError(f"{path} exists already, and is never overwritten: choose another name")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create a folder and hold it. The lock goes when its process does, however that ends."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK, timeout=1)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder} is in use by another process") from None
    try:
        yield
    finally:
        lock.release()
