"""Fonts for the characters in users' text that a figure's own font lacks, such as Chinese ones."""

import contextlib
import functools
import warnings

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.font_manager import FontEntry, fontManager
from matplotlib.text import Text

from marc_env import InputWarning

_REGULAR_WEIGHT = 400


def add_fallback_fonts(artist: Artist) -> list[str]:
    """Give each text of a figure or a legend the installed fonts that its characters need.

    Returns:
        The texts with a character that no installed font has.
    """
    undrawable = []
    for text in artist.findobj(Text):
        if text.get_text().isascii():
            continue
        available = _characters(font_manager.findfont(text.get_fontproperties()))
        lacking = frozenset(text.get_text()) - available - {"\n"}
        if not lacking:
            continue
        fallbacks, still_lacking = _families_for(lacking)
        families = dict.fromkeys([*text.get_fontfamily(), *fallbacks])
        text.set_fontfamily(list(families))
        if still_lacking:
            undrawable.append(" ".join(text.get_text().split()))
    return undrawable


def warn_of_boxes(texts: list[str]) -> None:
    """Warn that no installed font can draw these texts, so that a figure shows empty boxes."""
    for text in dict.fromkeys(texts):
        warnings.warn(
            f"no installed font has all the characters of '{text}', so figures show boxes in their "
            "place: install a font that has them, such as a Noto font, or change the name",
            InputWarning,
            stacklevel=2,
        )


@functools.cache
def _families_for(characters: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """Return font families that have the characters, and the characters that none has.

    The family with the most of them comes first, so that a name is drawn in one font if it can be.
    """
    offered = {}
    for family, file in _installed_families().items():
        offered[family] = characters & _characters(file)
    families = []
    while characters and offered:
        best = max(offered, key=lambda family: len(offered[family] & characters))
        gained = offered.pop(best) & characters
        if not gained:
            break
        families.append(best)
        characters -= gained
    return families, characters


@functools.cache
def _installed_families() -> dict[str, str]:
    """Return the file of each installed font family, with the best suited ones first."""
    # Matplotlib lists the fonts once and stores the list, so it misses those installed since.
    listed = {font.fname for font in fontManager.ttflist}
    for file in sorted(set(font_manager.findSystemFonts()) - listed):
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # as coloured emoji do
            fontManager.addfont(file)

    files: dict[str, str] = {}
    for font in sorted(fontManager.ttflist, key=_preference):
        is_placeholder = font.name.replace(" ", "").lstrip(".").startswith("LastResort")
        if font.style == "normal" and not is_placeholder:  # which has a box for every character
            files.setdefault(font.name, font.fname)
    return files


def _preference(font: FontEntry) -> tuple[bool, bool, bool, str]:
    """Return a sort key that puts regular sans-serif fonts first, like the figures' own font."""
    return font.weight != _REGULAR_WEIGHT, "Serif" in font.name, "Mono" in font.name, font.name


@functools.lru_cache(maxsize=8)
def _characters(file: str) -> frozenset[str]:
    """Return the characters that a font has. One that cannot be opened has none."""
    try:
        return frozenset(map(chr, font_manager.get_font(file).get_charmap()))
    except (OSError, RuntimeError):
        return frozenset()
