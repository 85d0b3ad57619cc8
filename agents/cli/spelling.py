"""Parsers for the ways in which people type numbers, counts such as 50k, and lists."""

import itertools
import os
import re
from collections.abc import Collection, Sequence
from fractions import Fraction
from typing import Any

import typer

_COUNT = re.compile(
    r"(?P<digits>[1-9]\d{0,2}(,\d{3})+|\d{1,30}(_\d+){0,9})"
    # A point needs an exponent or a suffix: 50.000 is fifty to some, and fifty thousand to others.
    r"((?P<decimals>\.\d{0,30})?(e(?P<power>\+?\d\d?)|(?P<suffix>[kmg])))?",
    re.IGNORECASE,
)
_POWERS = {"": 0, "k": 3, "m": 6, "g": 9}


def number(text: str) -> Any:
    """Parse `text` as an int or else a float. Return it unchanged if it is neither."""
    for kind in (int, float):
        try:
            return kind(text.replace("\u2212", "-"))
        except ValueError:
            continue
    return text


def count(text: str) -> Any:
    """Parse `text` as `number` does, but also read 1e6, 500k, 2.5M and 50,000 as ints."""
    match = _COUNT.fullmatch(text.strip())
    if match:
        parts = match.groupdict("")
        digits = re.sub("[,_]", "", parts["digits"])
        power = int(parts["power"] or _POWERS[parts["suffix"].lower()])
        value = Fraction(digits + parts["decimals"]) * 10**power
        if value.denominator == 1:
            return int(value)
    return number(text)


def count_option(help: str) -> Any:
    """Return a Typer option for a whole number, which may be typed as 50,000, 50k or 5e4."""

    def parse(text: str | int) -> int:
        """Convert the typed text, or the option's default, to an int."""
        value = count(str(text))
        if not isinstance(value, int):
            raise typer.BadParameter(f"{text!r} is not a count such as 50000, 50,000, 50k or 5e4")
        return value

    return typer.Option(parser=parse, metavar="INTEGER", help=help)


def numbers(text: str) -> list[Any]:
    """Parse a list such as "1,2", "1 2" or "[1, 2]". An item that is no number stays text."""
    return [number(part) for part in text.strip("[]() ").replace(",", " ").split()]


def join_lists(words: Sequence[str], flags: Collection[str]) -> list[str]:
    """Join each of the `flags` in a command line with the numbers after it, into one word.

    So `--gains-db -11 -9` needs no quotes: it reaches Typer as `--gains-db=-11 -9`.
    """
    joined = []
    remaining = list(words)
    while remaining:
        word = remaining.pop(0)
        flag, _, attached = word.partition("=")
        if flag in flags:
            following = list(itertools.takewhile(_is_numeric, remaining))
            values = [attached, *following] if attached else following
            # One word of numbers and then a path are a list and a run folder with a name like 7.
            ends_in_run_folder = len(values) == 2 and os.path.lexists(values[1])
            if values and not ends_in_run_folder:
                word = f"{flag}={' '.join(values)}"
                remaining = remaining[len(following) :]
        joined.append(word)
    return joined


def _is_numeric(word: str) -> bool:
    """Tell whether a word holds nothing but numbers, commas and brackets."""
    return not any(isinstance(item, str) for item in numbers(word))
