"""Reading column labels: which column of a table is which link, and in which unit."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from marc_env.cell.links import MAX_RELAYS, MAX_USERS, describe_links, link_names, users_in
from marc_env.errors import InputError
from marc_env.support import Array
from marc_env.traces.matrix import POWER

_GAP = r"[\s_.>→-]*"
_USER = rf"u(?:e|ser)?{_GAP}(\d{{1,4}})"
_RELAY = r"r\d{0,2}"
_LINK = re.compile(
    rf"(?<![a-z0-9])(?:{_USER}{_GAP}({_RELAY}|b)|({_RELAY}){_GAP}b)s?(?=db|lin|[^a-z0-9]|$)"
)
POWER_WORD = re.compile(r"rss|rsrp|db[mwfuμ]|(?<![a-z])(?:mw|watts?)(?![a-z])", re.IGNORECASE)
_UNITS = {"db": "db", "lin": "linear", "linear": "linear"}
_UNIT_LINE = re.compile(r'[#%\s"]*units?[\s"]*[:=,;\s](.*)', re.IGNORECASE)

# Words of a label that name another quantity. A single letter counts only beside no other word.
_LOSS = re.compile(r"(pl|(path)?loss(es)?|atten|attenuation)(db)?")
_DISTANCE = re.compile(r"dist|distances?|km|met(er|re)s?")
_DISTANCE_LETTERS = {"d", "m"}

SNR = re.compile(r"si?nr|gamma|γ", re.IGNORECASE)
NAME_THEM = f"name the columns ({describe_links()}), or convert the log with `marc trace`"


class Column(NamedTuple):
    """One link's column in a table: its position, label and unit, and the label's other words."""

    link: str
    position: int
    label: str = ""
    unit: str | None = None
    words: tuple[str, ...] = ()


def _normalised(label: str) -> str:
    """Return a label in lower case, without quotes, comment signs, or words such as SNR."""
    return SNR.sub(" ", unicodedata.normalize("NFKC", label)).lower().strip(" \t\n\"'#%")


def _words(text: str) -> list[str]:
    """Return the runs of letters in a text, except for "in", as in "U1R in dB"."""
    return [word for word in re.findall(r"[^\W\d_]+", text) if word != "in"]


def words_in(label: str) -> tuple[str, ...]:
    """Split a label into its words, in lower case."""
    return tuple(_words(_normalised(label)))


def link_in(label: str, position: int = 0) -> Column | None:
    """Parse a label such as "SNR_U1R (dB)" into a `Column`. Return None if it names no link."""
    text = _normalised(label)
    match = _LINK.search(text)
    if match is None:
        return None
    user, receiver, relay = match.groups()
    link = f"U{int(user)}{receiver.upper()}" if user else f"{relay.upper()}B"
    rest = text.replace(match[0], " ", 1)
    bracketed = _words(" ".join(re.findall(r"[(\[][^)\]]*", rest)))
    units = [word for word in _words(rest) if word in _UNITS or word in bracketed]
    unit = " ".join({_UNITS.get(word, word) for word in units}) or None
    other_words = tuple(word for word in _words(rest) if word not in units)
    return Column(link, position, label, unit, other_words)


def count_links(labels: Sequence[str]) -> int:
    """Count the labels that hold a link's name, such as U1R."""
    return sum(link_in(label) is not None for label in labels)


def is_unit(text: str) -> bool:
    """Return whether a cell such as "(dB)" states a unit of SNR or of power."""
    return "".join(_words(_normalised(text))) in _UNITS or POWER_WORD.search(text) is not None


def unit_in(label: str) -> str | None:
    """Return the last unit that a label states, as "dbm", "db" or "linear", or None."""
    units = {"dbm": "dbm", **_UNITS}
    return next((units[word] for word in _words(_normalised(label))[::-1] if word in units), None)


def unit_declared_by(line: str) -> str | None:
    """Return the unit that a line such as "# unit: linear" declares for a file, or None."""
    match = _UNIT_LINE.match(line)
    if match is None or link_in(line):
        return None
    units = [unit_in(word) for word in words_in(match[1])]
    if not units or len(set(units) - {None}) > 1:
        return None
    return units[0]


def refuse_other_quantity(column: Column, values: Array, name: str) -> None:
    """Raise `InputError` if a link's column is labelled as a path loss or a distance.

    Some write a path loss as a negative number of dB. Such `values` are gains, and pass.
    """
    words = column.words
    if SNR.search(column.label) or "gain" in words:
        return
    label = column.label.strip()
    if any(_LOSS.fullmatch(word) for word in words) and (values > 0).any():
        raise InputError(
            f"{name}: {label!r} is a loss, not an SNR or a gain: a gain in dB is minus the loss, "
            f"so change the sign and name the column {column.link}"
        )
    only_letters = bool(words) and set(words) <= _DISTANCE_LETTERS
    if column.unit is None and (only_letters or any(map(_DISTANCE.fullmatch, words))):
        raise InputError(
            f"{name}: {label!r} is a distance, not an SNR or a gain: turn it into one with a "
            f"law of path loss, and name the column {column.link}"
        )


def refuse_power(label: str, name: str) -> None:
    """Raise `InputError` if a label names received power, such as RSSI or dBm, and not an SNR."""
    if POWER_WORD.search(label):
        raise InputError(f"{name}: {label[:60]!r} speaks of received power; {POWER}")


def match_header(labels: Sequence[str], name: str) -> list[Column]:
    """Find every link's column among a header's labels, and return the columns in link order.

    Other columns, such as a time, are left out. A missing or ambiguous link raises an error.
    """
    named = []
    for position, label in enumerate(labels):
        if column := link_in(label, position):
            named.append(column)
        elif re.match(_USER, _normalised(label)):
            raise InputError(f"{name}: the column {label!r} is no link; name it as U1R or U1B")
    # Beside U1R, dist_U1R is another quantity.
    chosen = [column for column in named if not column.words] or named
    for label in [column.label for column in chosen] or labels:
        refuse_power(label, name)
    by_link = _columns_by_link(chosen, name)
    expected = _expected_links(named, list(by_link), name)
    missing = [link for link in expected if link not in by_link]
    if missing:
        raise InputError(
            f"{name} has no column for {', '.join(missing[:8])} in {labels[:12]}: {NAME_THEM}"
        )
    return [by_link[link] for link in expected]


def _columns_by_link(columns: list[Column], name: str) -> dict[str, Column]:
    """Index columns by link. Raise `InputError` on duplicates, bad units or mixed quantities."""
    by_link: dict[str, Column] = {}
    for column in columns:
        if column.link in by_link:
            raise InputError(f"{name}: two columns are {column.link}; one is {column.label!r}")
        if column.unit not in (None, *_UNITS):
            raise InputError(f"{name}: the column {column.label!r} must be in dB or linear")
        if column.words != columns[0].words:
            raise InputError(
                f"{name}: {column.label!r} is another quantity than {columns[0].label!r}"
            )
        by_link[column.link] = column
    return by_link


def _expected_links(named: list[Column], chosen_links: list[str], name: str) -> list[str]:
    """List all the link names that a header implies by its highest user and relay numbers."""
    users = [int(user) for column in named for user in re.findall(r"U(\d+)", column.link)]
    if not all(1 <= user <= MAX_USERS for user in users):
        raise InputError(f"{name}: users count from 1 to {MAX_USERS}")
    relays = [int(relay) for link in chosen_links for relay in re.findall(r"R(\d+)", link)]
    if not all(1 <= relay <= MAX_RELAYS for relay in relays):
        raise InputError(f"{name}: relays count from 1 to {MAX_RELAYS}")
    expected = link_names(max(users, default=1), max(relays, default=1))
    if set(relays) == {1}:  # a single relay may have its number
        expected = [link.replace("R", "R1") for link in expected]
    stray = [link for link in chosen_links if link not in expected]
    if relays and stray:
        raise InputError(f"{name}: {stray[0]} does not say which relay: write it as U1R2 or R2B")
    return expected


def relays_in(columns: Sequence[Column]) -> int:
    """Count the relays that the columns are for, by their links to the base station."""
    return sum(column.link.startswith("R") for column in columns)


def by_position(values: Array, name: str, relays: int, in_file: bool = True) -> list[Column]:
    """Assign an unlabelled matrix's columns to links: user-relay, user-base, then relay-base.

    Raises `InputError` if the matrix looks transposed or its width fits no radio cell. One from a
    file is checked more strictly, and its first column may not look like an index or a time.
    """
    rows, width = values.shape
    users = users_in(width, relays)
    # Few rows and more than 8 users (32 in a program's array) are likelier a transposed matrix.
    is_plausible = users is not None and users <= (8 if in_file else 32)
    if users_in(rows, relays) and width > rows and not is_plausible:
        raise InputError(
            f"{name} has {rows} rows and {width} columns, so it looks transposed: "
            "give one column per link, and a row per slot or placement"
        )
    if not users:
        count = "1 column" if width == 1 else f"{width} columns"
        raise InputError(f"{name} has {count}: give {describe_links(relays)}")
    if in_file and rows >= 3:
        with np.errstate(all="ignore"):  # a missing link is -inf
            steps = np.diff(values[:1000].astype(np.float64), axis=0)
            even = (np.abs(steps - steps[0]) < 1e-3 * steps[0]).all(axis=0)  # times are rounded
        if even[0] and not even.all():
            raise InputError(
                f"{name} has a first column that rises in even steps, as an index or a time "
                f"does: drop it, or {NAME_THEM}"
            )
    return [Column(link, position) for position, link in enumerate(link_names(users, relays))]


def units_of(columns: Sequence[Column], declared: str | None, name: str) -> list[str]:
    """Return each link's unit, from its label or the declared `trace_unit`, which must agree."""
    units = []
    for column in columns:
        link = column.link
        unit = column.unit or declared
        if unit is None:
            raise InputError(
                f"{name} does not state the unit of {link}: give trace_unit (--trace-unit) "
                f"'db' or 'linear', or write the header as '{link} (dB)'"
            )
        if declared not in (None, unit):
            raise InputError(f"{name} says that {link} is in {unit}, but trace_unit={declared!r}")
        units.append(unit)
    return units
