"""The style that all figures share, and their legends and files.

Figures are drawn without pyplot, so no window ever opens.
"""

import base64
import contextlib
import io
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agents.report.fonts import add_fallback_fonts, warn_of_boxes
from agents.report.text import lines_of, printable
from agents.support.storage import atomic

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GREY = "#52606d"
COLUMN_INCHES = 3.5  # of a two-column paper

_LEGEND_CHARACTERS = 36  # a line of so many capitals fits a paper's column
_WIDE_SHARE = 22 / 36  # a line holds so much fewer of the wide characters of Chinese or Japanese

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
# For a figure with two panels side by side in a column.
_SMALL_STYLE = {
    "font.size": 7.5,
    "axes.titlesize": 8,
    "axes.titlepad": 4,
    "axes.labelpad": 2,
    "legend.fontsize": 7.5,
    "legend.columnspacing": 0.9,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.2,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "xtick.major.pad": 2,
    "ytick.major.pad": 2,
}


@contextlib.contextmanager
def style(small: bool = False) -> Iterator[None]:
    """Apply the project's Matplotlib style. Both draw and save a figure inside this context."""
    settings: Any = _STYLE | _SMALL_STYLE if small else _STYLE
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        # Matplotlib warns of each character by its number. `write` names the text and the remedy.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support .* natively")
        yield


def literal(text: str, longest: int = 40) -> str:
    """Return a user's text as a label: cut to `longest` characters, and not read as mathematics."""
    return _without_mathematics(_shortened(text, longest))


def wrapped(text: str, width: int, longest: int = 200) -> list[str]:
    """Escape a label and wrap it to lines of `width` characters, or fewer if they are wide."""
    if any(unicodedata.east_asian_width(character) in ("W", "F") for character in text):
        width = round(_WIDE_SHARE * width)
    return [_without_mathematics(line) for line in lines_of(_shortened(text, longest), width)]


def _shortened(text: str, longest: int) -> str:
    """Cut a text to `longest` characters."""
    return text if len(text) <= longest else text[: longest - 1] + "…"


def _without_mathematics(text: str) -> str:
    """Escape dollar signs, so that Matplotlib does not read the text as mathematics."""
    return printable(text).replace("$", r"\$")


def title_at_left(axes: Axes, name: str, width: int) -> None:
    """Set a panel's left-aligned title to `name`, wrapped to `width` characters."""
    axes.set_title("\n".join(wrapped(name, width, 2 * width)), loc="left")


def legend_below(
    figure: Figure, handles: list[Any], names: list[str], most_columns: int = 2
) -> None:
    """Add a legend below a figure, in as many columns as fit, and grow the figure for it."""
    # The space keeps a name that starts with "_" in the legend.
    labels = [" " + "\n ".join(wrapped(name, _LEGEND_CHARACTERS)) for name in names]
    for columns in range(most_columns, 0, -1):
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns)
        add_fallback_fonts(legend)  # before it is measured
        box = legend.get_window_extent().transformed(figure.dpi_scale_trans.inverted())
        if columns == 1 or box.width <= figure.get_figwidth():
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + box.height)


def write(figure: Figure, file: Path | IO[bytes], **options: Any) -> None:
    """Call `savefig`, with fonts for users' text, and warn of text that no font can draw."""
    warn_of_boxes(add_fallback_fonts(figure))
    figure.savefig(file, **options)
    figure.set_layout_engine("none")  # so any other format has the same layout, in half the time


def data_url(figure: Figure) -> str:
    """Encode a figure as an SVG data URL, so that a page needs no other file."""
    picture = io.BytesIO()
    write(figure, picture, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def save(figure: Figure, path: Path, *, new: bool = False) -> None:
    """Write a figure atomically, in the format of its suffix. With `new`, never overwrite."""
    with atomic(path, new=new) as temporary:
        write(figure, temporary)


def save_png_and_pdf(figure: Figure, stem: Path, *, new: bool = False) -> None:
    """Save a figure as `stem`.png for the screen and as `stem`.pdf for a paper."""
    for suffix in (".png", ".pdf"):
        save(figure, stem.with_suffix(suffix), new=new)
