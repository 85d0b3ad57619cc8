"""`Log`, a table of measurements from any file format, and the look-up of its columns."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from marc_env.errors import InputError, InputWarning
from marc_env.support.text import plain


class Log(NamedTuple):
    """A table of raw measurements, whose columns are read on demand.

    Attributes:
        name: the file's name, for messages.
        labels: each column's label, or "" if it has none.
        read: `read(positions, texts)` returns the columns at `positions` as a frame keyed by
            position. Columns in `texts` stay text even if they look like numbers.
        where: names a row, for messages.
        main_columns: how many columns the table itself has. Any later ones are vectors that the
            file holds beside the chosen variable.
        origin: describes a column that has no label.
        advice: ends the message on a column that is not found.
    """

    name: str
    labels: list[str]
    read: Callable[[Sequence[int], Sequence[int]], pd.DataFrame]
    where: Callable[[int], str]
    main_columns: int
    origin: Callable[[int], str] = lambda position: f"column {position + 1}"
    advice: str = ""

    def title(self, position: int) -> str:
        """Return a column's label for a message, or a description such as "column 3"."""
        return self.labels[position] or self.origin(position)

    def find(self, word: str) -> int:
        """Return the 0-based index of the column that `word` gives by name or 1-based number."""
        number = int(word) if re.fullmatch(r"[0-9]{1,9}", word) else 0
        position = look_up(word, self.labels, self.name, "column")
        if position is not None:
            if 1 <= number <= len(self.labels) and number != position + 1:
                warn(f"{self.name}: {word} is taken as the name of column {position + 1}")
            return position
        if 1 <= number <= len(self.labels):
            return number - 1
        allowed = f"a number from 1 to {len(self.labels)}"
        if any(self.labels):
            allowed = f"one of {listed(self.labels)}, or {allowed}"
        raise InputError(f"{self.name} has no column {word!r}: give {allowed}{self.advice}")

    def find_joined(self, word: str) -> list[int]:
        """Return the positions of the column that `word` names, or of several, as in date+time."""
        is_one_label = look_up(word, self.labels, self.name, "column") is not None
        parts = [word] if is_one_label else word.split("+")
        return [self.find(part.strip()) for part in parts]


def tidy(text: str) -> str:
    """Remove stray spaces and terminal colour codes from a text, and normalise its Unicode."""
    text = re.sub(r"\x1b\[[\d;]*m", "", text)
    return " ".join(unicodedata.normalize("NFKC", plain(text)).split())


def look_up(word: str, names: Sequence[str], source: str, kind: str) -> int | None:
    """Return the index of `word` in `names`, or None. Raise an error if several names match.

    Matching is exact, then case-insensitive, then also ignores a unit or a group's
    prefix. `source` and `kind`, such as "column", are for the message.
    """

    def bare(name: str) -> str:
        """Return a name in lower case, without its path prefix or unit, for loose matching."""
        return re.sub(r"^.*/| ?[(\[].*|:$", "", name).casefold()

    forms: list[Callable[[str], str]] = [str, str.casefold, bare]
    wanted = tidy(word)
    for form in forms:
        key = wanted if form is str else wanted.casefold()
        positions = [
            position for position, name in enumerate(names) if key and form(tidy(name)) == key
        ]
        if len(positions) > 1:
            matches = ", ".join(
                f"{names[position]!r} (number {position + 1})" for position in positions[:8]
            )
            raise InputError(f"{source}: {word!r} fits more than one {kind}: {matches}")
        if positions:
            return positions[0]
    return None


def listed(names: Sequence[str], most: int = 16) -> str:
    """Quote and join the first `most` names for a message, and count the others."""
    shown = [repr(name[:40]) for name in names if name]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def warn(text: str) -> None:
    """Issue an `InputWarning`: something was read as asked, but may not be what was meant."""
    warnings.warn(text, InputWarning, stacklevel=2)
