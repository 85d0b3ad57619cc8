"""A log as a table, whatever file it came from, and its columns by name or number."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from marc_env.errors import InputError, InputWarning
from marc_env.support.text import plain


class Log(NamedTuple):
    """A table of measurements.

    `read(places, texts)` gives the columns at `places`, under their places. Those that are among
    `texts` stay text even if they look like numbers. `where` names a row.
    The columns after the first `own` are vectors that a file holds beside the chosen variable.
    `origin` describes a column that has no label.
    """

    name: str
    labels: list[str]
    read: Callable[[Sequence[int], Sequence[int]], pd.DataFrame]
    where: Callable[[int], str]
    own: int
    origin: Callable[[int], str] = lambda place: f"column {place + 1}"

    def title(self, place: int) -> str:
        """A column, for a person to read."""
        return self.labels[place] or self.origin(place)

    def find(self, word: str) -> int:
        """The place of the column that has this name or, failing that, this number from 1."""
        number = int(word) if re.fullmatch(r"[0-9]{1,9}", word) else 0
        if (place := look_up(word, self.labels, self.name, "column")) is not None:
            if 1 <= number <= len(self.labels) and number != place + 1:
                warn(f"{self.name}: {word} is taken as the name of column {place + 1}")
            return place
        if 1 <= number <= len(self.labels):
            return number - 1
        allowed = f"a number from 1 to {len(self.labels)}"
        if any(self.labels):
            allowed = f"one of {listed(self.labels)}, or {allowed}"
        raise InputError(f"{self.name} has no column {word!r}: give {allowed}")

    def find_joined(self, word: str) -> list[int]:
        """As `find`, but date+time stands for two columns."""
        is_whole = look_up(word, self.labels, self.name, "column") is not None
        return [self.find(part.strip()) for part in ([word] if is_whole else word.split("+"))]


def tidy(text: str) -> str:
    """Text without stray spaces or a terminal's colours, in one of the forms that Unicode has."""
    text = re.sub(r"\x1b\[[\d;]*m", "", text)
    return " ".join(unicodedata.normalize("NFKC", plain(text)).split())


def look_up(word: str, names: Sequence[str], source: str, kind: str) -> int | None:
    """Where `word` is among `names`: exactly, or else but for case, a unit or a group's name."""

    def bare(name: str) -> str:
        return re.sub(r"^.*/| ?[(\[].*|:$", "", name).casefold()

    forms: list[Callable[[str], str]] = [str, str.casefold, bare]
    wanted = tidy(word)
    for form in forms:
        key = wanted if form is str else wanted.casefold()
        places = [place for place, name in enumerate(names) if key and form(tidy(name)) == key]
        if len(places) > 1:
            which = ", ".join(f"{names[place]!r} (number {place + 1})" for place in places[:8])
            raise InputError(f"{source}: {word!r} fits more than one {kind}: {which}")
        if places:
            return places[0]
    return None


def listed(names: Sequence[str], most: int = 16) -> str:
    """Names for a message."""
    shown = [repr(name[:40]) for name in names if name]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def warn(text: str) -> None:
    """Say that something was read as asked, but may not be what was meant."""
    warnings.warn(text, InputWarning, stacklevel=2)
