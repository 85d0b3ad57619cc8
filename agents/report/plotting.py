"""The style that all figures share, and their legends and files.

Figures are drawn without pyplot, so no window ever opens.
"""

import contextlib
import textwrap
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import matplotlib
from matplotlib.figure import Figure

from agents.report.fonts import add_fallback_fonts, warn_of_boxes
from agents.report.text import printable
from agents.support.storage import atomic

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")

_LEGEND_CHARACTERS = 36  # a line of so many capitals fits a paper's column
_LEGEND_WIDE_CHARACTERS = 22  # and so many of the wide characters of Chinese, Japanese or Korean

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e7eb",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "savefig.dpi": 200,
    "svg.hashsalt": "marc-env",
}


@contextlib.contextmanager
def style() -> Iterator[None]:
    """Apply the project's Matplotlib style. Both draw and save a figure inside this context."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        # Matplotlib warns of each character by its number. `write` names the text and the remedy.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support .* natively")
        yield


def literal(text: str, longest: int = 40) -> str:
    """Return a user's text as a label: cut to `longest` characters, and not read as mathematics."""
    short = text if len(text) <= longest else text[: longest - 1] + "…"
    return printable(short).replace("$", r"\$")


def legend_below(figure: Figure, handles: list[Any], names: list[str]) -> None:
    """Add a legend below a figure, in two columns if they fit, and grow the figure for it."""
    labels = [_legend_label(name) for name in names]
    for columns in (2, 1):
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns)
        add_fallback_fonts(legend)  # before it is measured
        box = legend.get_window_extent().transformed(figure.dpi_scale_trans.inverted())
        if columns == 1 or box.width <= figure.get_figwidth():
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + box.height)


def _legend_label(name: str) -> str:
    """Break a name into lines that fit a paper's column."""
    is_wide = any(unicodedata.east_asian_width(character) in ("W", "F") for character in name)
    width = _LEGEND_WIDE_CHARACTERS if is_wide else _LEGEND_CHARACTERS
    lines = textwrap.wrap(literal(name, 200), width)
    return " " + "\n ".join(lines)  # the space keeps a name that starts with "_" in the legend


def write(figure: Figure, file: Path | IO[bytes], **options: Any) -> None:
    """Call `savefig`, with fonts for users' text, and warn of text that no font can draw."""
    warn_of_boxes(add_fallback_fonts(figure))
    figure.savefig(file, **options)


def save(figure: Figure, path: Path, *, new: bool = False) -> None:
    """Write a figure atomically, in the format of its suffix. A `new` one replaces nothing."""
    with atomic(path, new=new) as temporary:
        write(figure, temporary)


def save_png_and_pdf(figure: Figure, stem: Path, *, new: bool = False) -> None:
    """Save a figure as `stem`.png for the screen and as `stem`.pdf for a paper."""
    for suffix in (".png", ".pdf"):
        save(figure, stem.with_suffix(suffix), new=new)
