"""Numbers as table cells, and users' text made safe for each kind of table."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

MISSING = "–"
CLOCK_NOTE = "† A learner that is shown how many slots are left in the episode."
DELAY_NOTE = (
    "Delay is in slots: with a deadline, of all delivered bits; without, of the relayed bits only."
)

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*"},  # after a row's \\ these would be its arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "…": r"\ldots{}",
    "±": r"$\pm$",
    "λ": r"$\lambda$",
    "†": r"$\dagger$",
    MISSING: "--",
}


def fixed(value: float | None, digits: int) -> str:
    """A number with `digits` decimals."""
    return MISSING if value is None else f"{value:.{digits}f}"


def percent(share: float | None) -> str:
    """A share in percent, without the sign."""
    return fixed(None if share is None else 100 * share, 2)


def queue_columns(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[str]]:
    """By title, the cells of those measures of deadlines and traffic that some row has."""
    columns = {
        "95% delay": [fixed(row.get("delay_p95"), 0) for row in rows],
        "Dropped (%)": [percent(row.get("dropped")) for row in rows],
        "Jain's index": [fixed(row.get("fairness"), 3) for row in rows],
    }
    return {title: cells for title, cells in columns.items() if set(cells) - {MISSING}}


def printable(text: str) -> str:
    """One line, with no control characters."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def for_latex(text: str) -> str:
    """Text that LaTeX prints and does not run."""
    return "".join(_LATEX.get(sign, sign) for sign in printable(text))


def for_markdown(text: str) -> str:
    """Text that stays in its cell, and is neither markup nor HTML."""
    entities = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", entities)


def for_spreadsheet(text: str) -> str:
    """Text that a spreadsheet does not take for a formula."""
    line = printable(text)
    return "'" + line if line.lstrip().startswith(("=", "+", "-", "@")) else line
