"""Reading users' files: paths, size limits, and decoding text of any common encoding."""

import codecs
import os
from pathlib import Path

from marc_env.errors import InputError, LimitError

MAX_FILE_BYTES = 2**30

# UTF-32 LE comes first, since its mark begins with that of UTF-16 LE.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = {
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-"),
    **dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " "),
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", ""),
    **dict.fromkeys("\u201c\u201d\u201e", '"'),
}


def as_path(path: str | os.PathLike[str]) -> Path:
    """Return a user's path with `~` expanded. Unlike `Path.expanduser`, allow an unknown user."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def read_bytes(path: Path, kind: str, limit: int = MAX_FILE_BYTES) -> bytes:
    """Return a regular file's contents, or raise an `InputError` that names the `kind` of file.

    A file of more than `limit` bytes raises `LimitError`.
    """
    try:
        if not path.is_file():
            cause = "is not a regular file" if path.exists() else "does not exist"
            raise InputError(f"the {kind} file {path} {cause}")
        if path.stat().st_size > limit:
            raise LimitError(f"the {kind} file {path} is above the limit of {limit >> 20:,} MiB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the {kind} file {path}: {error.strerror}") from error


def check_unpacked(size: int, name: str) -> None:
    """Raise `LimitError` if a compressed file's unpacked `size` in bytes exceeds the limit."""
    if size > MAX_FILE_BYTES:
        raise LimitError(f"{name} unpacks to more than the limit of {MAX_FILE_BYTES >> 20:,} MiB")


def decode(content: bytes, name: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a legacy code page to text with Unix line ends.

    Numbers and keywords are ASCII in all such code pages, so reading them as Windows-1252 can
    garble only titles and comments.
    """
    encoding = next((code for mark, code in _MARKS.items() if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name} is not a text file, or is cut short") from error
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{name} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain(text: str) -> str:
    """Replace typographic minus signs, spaces and quotes in a text with their ASCII forms."""
    if not text.isascii():
        for fancy, simple in _PLAIN.items():
            text = text.replace(fancy, simple)
    return text
