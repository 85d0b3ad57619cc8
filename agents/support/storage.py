"""Writing files atomically, and reading versioned JSON back."""

import contextlib
import itertools
import json
import os
import secrets
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from marc_env import InputError
from marc_env.support.text import as_path, decode, read_bytes

FORMAT_VERSION = 1
LOCK = ".lock"
PARTIAL = ".partial-"


@contextlib.contextmanager
def atomic(path: Path, *, new: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` if the block succeeds.

    With `new=True`, a file that is already at `path` is kept, and an `InputError` is raised.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    # The suffix tells NumPy, Pillow and Matplotlib the format.
    temporary = path.with_name(f"{PARTIAL}{secrets.token_hex(8)}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if new:
            move_to_new(temporary, path)
        else:
            temporary.replace(path)
    except OSError as error:
        if error.errno and not error.filename:  # a failed write does not say of which file
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def move_to_new(source: Path, path: Path) -> None:
    """Rename a file, unless `path` exists. Of several processes that try, one succeeds."""
    try:
        try:
            os.link(source, path)
        except OSError:  # FAT and some network shares have no hard links
            path.touch(exist_ok=False)
            source.replace(path)
    except FileExistsError:
        raise _taken(path) from None
    source.unlink(missing_ok=True)


def write_text(path: Path, text: str, *, new: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path, new=new) as temporary:
        temporary.write_bytes(text.encode(errors="replace"))


def write_json(path: Path, content: dict[str, Any], *, new: bool = False) -> None:
    """Write strict JSON atomically, with the format's version."""
    versioned = {"format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(versioned, indent=1, allow_nan=False) + "\n", new=new)


def read_json(path: Path, *required: str) -> dict[str, Any]:
    """Read a file that `write_json` wrote, and check its version and its `required` keys."""
    try:
        content = json.loads(decode(read_bytes(path, "JSON"), str(path)))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged: {error}") from error
    version = content.pop("format_version", None) if isinstance(content, dict) else None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version!r}; this release reads {FORMAT_VERSION}"
        )
    missing = [key for key in required if key not in content]
    if missing:
        raise InputError(f"{path} is damaged: it has no {missing[0]!r}")
    return content


def is_vacant(folder: Path) -> bool:
    """Tell whether a folder is absent, or empty apart from lock files and half-written files."""
    if not folder.exists():
        return True
    return folder.is_dir() and all(
        entry.name == LOCK or entry.name.startswith(PARTIAL) for entry in folder.iterdir()
    )


def require_vacant(folder: Path, hint: str = "") -> None:
    """Raise `InputError` if an output folder is not empty, or cannot be written."""
    if not is_vacant(folder):
        raise InputError(f"{folder} exists already, and is never overwritten: choose another{hint}")
    require_writable(folder)


def require_new(path: Path) -> None:
    """Raise `InputError` if an output file exists, or cannot be written."""
    if path.exists() or path.is_symlink():
        raise _taken(path)
    require_writable(path.parent)


def _taken(path: Path) -> InputError:
    """Return the error for an output file that exists already."""
    return InputError(f"{path} exists already, and is never overwritten: choose another name")


def require_writable(folder: Path) -> None:
    """Raise `InputError` if a folder is not writable. It need not exist, and is not created."""
    nearest = next(filter(os.path.lexists, [folder, *folder.parents]), folder)
    if not nearest.is_dir():
        raise InputError(f"cannot write to {folder}: {nearest} is not a folder")
    try:
        with tempfile.TemporaryFile(prefix=PARTIAL, dir=nearest) as probe:
            probe.write(b"0")  # a full disk still has room for an empty file
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error


@contextlib.contextmanager
def output_folder(given: Path | None, kind: str) -> Iterator[Path]:
    """Yield the `given` folder, or else a new `runs/KIND-DATE-TIME` that no other process gets.

    A new folder is removed again if it stays empty.
    """
    if given is not None:
        yield as_path(given)
        return
    runs = Path("runs")
    name = f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}"
    had_runs = runs.exists()
    require_writable(runs)
    for attempt in itertools.count(1):
        folder = runs / (name if attempt == 1 else f"{name}-{attempt}")
        # Another process may have taken the name, or have just removed an empty runs/.
        with contextlib.suppress(FileExistsError, FileNotFoundError):
            folder.mkdir(parents=True)
            break
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):  # only an empty folder can be removed
            folder.rmdir()
            if not had_runs:
                runs.rmdir()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create a folder, and lock it against other processes for the length of the block.

    The lock also goes when its process does, however that ends.
    """
    require_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK, timeout=1)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder} is in use by another process") from None
    except (OSError, NotImplementedError) as error:  # some network disks have no locks
        raise InputError(
            f"cannot lock {folder}, so two processes could write to it at once: choose a folder on "
            f"another disk ({error})"
        ) from error
    try:
        yield
    finally:
        lock.release()
