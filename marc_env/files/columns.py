"""Which column of a trace is which link, and in which unit."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from marc_env.errors import InputError
from marc_env.links import MAX_USERS, link_names

_GAP = r"[\s_.>→-]*"
_LINK = re.compile(
    rf"(?:(?:snr|gamma|γ){_GAP})?(?:u(?:e|ser)?{_GAP}(\d{{1,4}}){_GAP}([rb])|r{_GAP}b)s?"
    r"(?=db|lin|[^a-z0-9]|$)(.*)",
    re.DOTALL,
)
_LIKE_A_LINK = re.compile(rf"u(?:e|ser)?{_GAP}\d")
_UNITS = {"db": "db", "lin": "linear", "linear": "linear"}


class Column(NamedTuple):
    """A link's place in a file, and its unit if the header states one."""

    place: int
    unit: str | None


def _normal(label: str) -> str:
    return unicodedata.normalize("NFKC", label).strip(" \t\n\"'#%").lower()


def is_link(label: str) -> bool:
    """Whether a header cell names a link."""
    return _LINK.match(_normal(label)) is not None


def unit_in(text: str) -> str | None:
    """The unit that a piece of text such as "(dB)" consists of, if it does."""
    return _UNITS.get(re.sub(r"[\W_]|snr|\bin\b", "", text.lower()))


def match_header(labels: Sequence[str], name: str) -> list[Column]:
    """The columns of the links, in link order. Other columns, such as a time, are left out."""
    found: dict[str, Column] = {}
    for place, label in enumerate(labels):
        match = _LINK.match(_normal(label))
        if match is None:
            if _LIKE_A_LINK.match(_normal(label)):
                raise InputError(f"{name}: the column {label!r} is no link; name it as U1R or U1B")
            continue
        user, receiver, rest = match.groups()
        link = f"U{int(user)}{receiver.upper()}" if user else "RB"
        if user and not 1 <= int(user) <= MAX_USERS:
            raise InputError(f"{name}: the column {label!r}: users count from 1 to {MAX_USERS}")
        if link in found:
            raise InputError(f"{name}: two columns are {link}; the second is {label!r}")
        if unit_in(rest) is None and re.sub(r"[\W_]|snr", "", rest):
            raise InputError(f"{name}: the column {label!r} must be an SNR in dB or linear")
        found[link] = Column(place, unit_in(rest))
    wanted = link_names(max((int(link[1:-1]) for link in found if link != "RB"), default=1))
    if missing := [link for link in wanted if link not in found]:
        raise InputError(f"{name} has no column for {', '.join(missing[:8])}")
    return [found[link] for link in wanted]


def by_position(count: int) -> list[Column]:
    """The columns of a file that has no header."""
    return [Column(place, None) for place in range(count)]


def units_of(columns: Sequence[Column], given: str | None, name: str) -> list[str]:
    """Each link's unit, from the header or `trace_unit`. They must agree, and one must say."""
    units = []
    for link, column in zip(link_names(len(columns) // 2), columns, strict=True):
        unit = column.unit or given
        if unit is None:
            raise InputError(
                f"{name} does not state the unit of {link}: give trace_unit (--trace-unit) "
                f"'db' or 'linear', or write the header as '{link} (dB)'"
            )
        if given not in (None, unit):
            raise InputError(f"{name} says that {link} is in {unit}, but trace_unit={given!r}")
        units.append(unit)
    return units
