"""Numbers as table cells, and users' text made safe for each kind of table."""

import re
import unicodedata

MISSING = "–"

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
    **{sign: unicodedata.name(sign).split()[-1].lower() for sign in "αβγδεζηθικμνξπρστυφχψω"},
    **{sign: unicodedata.name(sign).split()[-1].title() for sign in "ΓΔΘΞΠΣΥΦΨΩ"},
}
_LATEX |= {sign: f"$\\{name}$" for sign, name in _MATHS.items()} | {"−": "$-$"}
# LaTeX's commands for Unicode's combining accents.
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def fixed(value: float | None, digits: int) -> str:
    """A number with `digits` decimals."""
    return MISSING if value is None else f"{value:.{digits}f}"


def percent(share: float | None) -> str:
    """A share in percent, without the sign."""
    return fixed(None if share is None else 100 * share, 2)


def printable(text: str) -> str:
    """One line, with no control characters."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def for_latex(text: str) -> str:
    """ASCII that LaTeX prints and does not run. A sign that it lacks stands as its number."""
    return "".join(map(_latex_sign, unicodedata.normalize("NFC", printable(text))))


def _latex_sign(sign: str) -> str:
    if sign in _LATEX or sign.isascii():
        return _LATEX.get(sign, sign)
    base, *marks = list(unicodedata.normalize("NFKD", sign))
    if len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}" if base.isascii() else _latex_sign(base)
    if base != sign and not marks:  # such as the micro sign, or a superscript
        return _latex_sign(base)
    return f"(U+{ord(sign):04X})"


def for_markdown(text: str) -> str:
    """Text that stays in its cell, and is neither markup nor HTML."""
    entities = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", entities)


def for_spreadsheet(text: str) -> str:
    """Text that a spreadsheet does not take for a formula."""
    line = printable(text)
    return "'" + line if line.lstrip().startswith(("=", "+", "-", "@")) else line
