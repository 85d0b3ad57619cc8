"""Formatting of numbers as cells, and escaping of users' text for each output format."""

import re
import textwrap
import unicodedata
from typing import Any

MISSING = "–"

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # After a row's \\ these would be its arguments.
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "…": r"\ldots{}",
    MISSING: "--",
    "—": "---",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "ł": r"\l{}",
}
_MATHS = {
    **{"±": "pm", "†": "dagger", "×": "times", "·": "cdot", "∞": "infty", "∈": "in"},
    **{"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "→": "rightarrow", "←": "leftarrow"},
    **{"λ": "lambda", "Λ": "Lambda"},  # Unicode spells them without the b
    **{letter: unicodedata.name(letter).split()[-1].lower() for letter in "αβγδεζηθικμνξπρστυφχψω"},
    **{letter: unicodedata.name(letter).split()[-1].title() for letter in "ΓΔΘΞΠΣΥΦΨΩ"},
}
_LATEX |= {character: f"$\\{name}$" for character, name in _MATHS.items()} | {"−": "$-$"}
# LaTeX's commands for Unicode's combining accents.
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def fixed(value: float | None, digits: int) -> str:
    """Format a number with `digits` decimals, or None as a dash."""
    return MISSING if value is None else f"{value:.{digits}f}"


def percent(share: float | None) -> str:
    """Format a fraction in percent, with two decimals and no % sign, or None as a dash."""
    return fixed(None if share is None else 100 * share, 2)


def full_name(row: dict[str, Any]) -> str:
    """Return the name of a row's agent, with any baseline that it was trained to imitate."""
    name = row["agent"]
    if row.get("imitation") and (imitates := f"imitates-{row['imitation']['expert']}") not in name:
        return f"{name} ({imitates})"
    return name


def label(row: dict[str, Any]) -> str:
    """Return an agent's `full_name`, with a † if it is a learner with the time feature."""
    return f"{full_name(row)} †" if row["sees_clock"] else full_name(row)


def printable(text: str) -> str:
    """Replace line breaks and other unprintable characters with spaces."""
    return "".join(character if character.isprintable() else " " for character in text)


def lines_of(text: str, width: int) -> list[str]:
    """Break a name into lines of at most `width` characters. A † stays with its name."""
    lines = textwrap.wrap(printable(text).replace(" †", "\N{NO-BREAK SPACE}†"), width)
    return [printable(line) for line in lines]


def for_latex(text: str) -> str:
    """Escape text as ASCII that LaTeX prints and does not run.

    A character that LaTeX lacks is written as its code point, such as (U+4E2D).
    """
    return "".join(map(_latex_character, unicodedata.normalize("NFC", printable(text))))


def _latex_character(character: str) -> str:
    """Return the LaTeX for one character: itself, a command, or else its code point."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    base, *marks = list(unicodedata.normalize("NFKD", character))
    if len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}" if base.isascii() else _latex_character(base)
    if base != character and not marks:  # such as the micro sign, or a superscript
        return _latex_character(base)
    return f"(U+{ord(character):04X})"


def for_markdown(text: str) -> str:
    """Escape text so that it stays in its Markdown cell, and is read as neither markup nor HTML."""
    entities = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", entities)


def for_spreadsheet(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    line = printable(text)
    return "'" + line if line.lstrip().startswith(("=", "+", "-", "@")) else line
