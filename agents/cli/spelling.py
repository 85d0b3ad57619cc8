"""The ways in which people type counts and lists of numbers."""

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
    """`text` as an int or a float, or else unchanged."""
    for kind in (int, float):
        try:
            return kind(text.replace("\u2212", "-"))
        except ValueError:
            continue
    return text


def count(text: str) -> Any:
    """As `number`, but 1e6, 500k, 2.5M and 50,000 are ints too."""
    if match := _COUNT.fullmatch(text.strip()):
        parts = match.groupdict("")
        power = int(parts["power"] or _POWERS[parts["suffix"].lower()])
        value = Fraction(re.sub("[,_]", "", parts["digits"]) + parts["decimals"]) * 10**power
        if value.denominator == 1:
            return int(value)
    return number(text)


def count_option(help: str) -> Any:
    """An option that takes a `count`."""

    def parse(text: str | int) -> int:  # Typer passes the default through this too
        if not isinstance(value := count(str(text)), int):
            raise typer.BadParameter(f"{text!r} is not a count such as 50000, 50,000, 50k or 5e4")
        return value

    return typer.Option(parser=parse, metavar="INTEGER", help=help)


def numbers(text: str) -> list[Any]:
    """The items of a list, each as a `number`."""
    return [number(part) for part in text.strip("[]() ").replace(",", " ").split()]


def join_lists(words: Sequence[str], flags: Collection[str]) -> list[str]:
    """A command line in which the numbers that follow each of the `flags` are one word."""

    def numeric(word: str) -> bool:
        return not any(isinstance(item, str) for item in numbers(word))

    joined, rest = [], list(words)
    while rest:
        word = rest.pop(0)
        flag, _, first = word.partition("=")
        if flag in flags:
            more = list(itertools.takewhile(numeric, rest))
            values = [first, *more] if first else more
            # One word of numbers and then a path are a list and a run folder with a name like 7.
            if values and not (len(values) == 2 and os.path.lexists(values[1])):
                word, rest = f"{flag}={' '.join(values)}", rest[len(more) :]
        joined.append(word)
    return joined
