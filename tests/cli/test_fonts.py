"""Names in figures, in a script that the figures' own font lacks."""

import io
import warnings

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure

from agents.report import fonts, plotting
from marc_env import InputWarning

NAME = "中继"


@pytest.fixture
def system_fonts(monkeypatch):
    """The files of the fonts that are installed beside Matplotlib's own: at first, none."""
    files = []
    bundled = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", bundled)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    for cached in (fonts._families_for, fonts._installed_families):
        monkeypatch.setattr(fonts, cached.__name__, cached.__wrapped__)
    return files


@pytest.fixture
def chinese_font(system_fonts, tmp_path):
    """Install a font that has the characters of NAME, each as a triangle one em wide."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((500, 800))
    pen.lineTo((1000, 0))
    pen.closePath()
    glyphs = dict.fromkeys([".notdef", "sign"], pen.glyph())
    font = FontBuilder(1000)
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap({ord(sign): "sign" for sign in NAME})
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Triangles", "styleName": "Regular", "psName": "Triangles"})
    font.setupOS2()
    font.setupPost()
    font.save(tmp_path / "triangles.ttf")
    system_fonts.append(str(tmp_path / "triangles.ttf"))


def figure_with_legend(name):
    figure = Figure(figsize=(3.5, 1), dpi=50)
    plotting.legend_below(figure, figure.subplots().plot([0, 1]), [name])
    return figure


@pytest.mark.usefixtures("chinese_font")
def test_an_installed_font_draws_what_the_default_one_lacks():
    with plotting.style():
        figure = figure_with_legend(f"{NAME} λ")
        figure.suptitle(NAME)
        warnings.simplefilter("error")  # so that Matplotlib tells of any missing glyph
        picture = io.BytesIO()
        plotting.write(figure, picture, format="svg")
    assert b"Triangles" in picture.getvalue()


@pytest.mark.usefixtures("chinese_font")
def test_a_long_name_in_wide_characters_fits_the_figure():
    with plotting.style():
        figure = figure_with_legend(NAME * 18)
        assert figure.legends[0].get_window_extent().width <= figure.bbox.width


@pytest.mark.usefixtures("system_fonts")
@pytest.mark.parametrize("in_report", [True, False])
def test_without_a_font_the_name_is_warned_of(tmp_path, in_report):
    with pytest.warns(InputWarning, match=f"no installed font .* '{NAME}'"), plotting.style():
        figure = figure_with_legend(NAME)
        if in_report:
            plotting.data_url(figure)
        else:
            plotting.save(figure, tmp_path / "figure.png")
