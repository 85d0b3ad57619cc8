"""Finding a text log's column labels, and the line at which its measurements begin.

A log may begin with titles, comments, a header and a row of units, or with none of them. The
rows further down show which columns hold numbers, and each row at the top is compared with those.
"""

import collections
import itertools
import re
from typing import NamedTuple

from marc_env.errors import InputError
from marc_env.logs.cells import COMPLEX, EMPTY
from marc_env.logs.options import ImportOptions, OpenQuestion
from marc_env.logs.times import STAMP
from marc_env.traces import delimited
from marc_env.traces.columns import unit_in
from marc_env.traces.delimited import NUMBER, TextRow, filled, lines_of

COMMENT = re.compile(r"(?m)^(?:# |%|#$).*")
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|db[a-z]?|lin(ear)?|[mun]?s|sec|units?|-")


class LogHeader(NamedTuple):
    """How many lines come before a log's measurements, and each column's label, or ""."""

    lines_before_data: int
    labels: list[str]


class _ClassifiedRow(NamedTuple):
    """A row at the top of a log, with the positions of its numeric cells and its text cells."""

    line: int
    cells: list[str]
    readings: set[int]
    words: set[int]


class _DataShape(NamedTuple):
    """The typical layout of a log's data rows: their numeric columns and their width."""

    numeric: set[int]  # the columns that mostly hold readings
    width: int  # the usual number of cells
    min_filled: int  # the fewest cells that are not blank
    example: int  # the index of a row that surely holds measurements


def find_header(
    head: list[TextRow], text: str, delimiter: str, name: str, options: ImportOptions
) -> LogHeader:
    """Find a text log's column labels and where its measurements begin, or ask for `--header`.

    `head` holds the first rows without comments, and `text` is the whole log with its comments.
    """
    gap_words = {*EMPTY, *options.missing}
    rows = [_classify(line, cells, gap_words) for line, cells in head]
    shape = _data_shape(rows, name)
    no_labels = [""] * shape.width
    if options.header:
        labels = _labels_on(options.header, text, delimiter, name)
        return LogHeader(options.header, labels or no_labels)

    first_full = _first_full_row(rows, shape)
    if options.header is None:
        header = _header_above(first_full, rows, shape)
        if header is not None:
            return header

    start = _first_data_row(first_full, rows, shape)
    line = rows[start].line
    if options.header == 0:
        return LogHeader(line - 1, no_labels)

    # The line just above the measurements, such as a comment, may still name the columns.
    above = _labels_on(line - 1, text, delimiter, name) if line > 1 else []
    if len(filled(above)) == shape.width and not any(map(is_reading, above)):
        if shape.width == 1 or len(set(above)) > 1:
            return LogHeader(line - 1, above)
        return LogHeader(line - 2, no_labels)  # one word in every column is data, not labels
    _ask_if_it_may_be_a_header(rows[start], rows[start + 1 :], shape, name)
    return LogHeader(line - 1, no_labels)


def is_reading(cell: str) -> bool:
    """Return whether a cell holds a real number, a complex number or a time."""
    text = cell.strip(" \t'")
    return bool(NUMBER.fullmatch(text) or COMPLEX.fullmatch(text) or STAMP.match(text))


def _classify(line: int, cells: list[str], gap_words: set[str]) -> _ClassifiedRow:
    """Classify a row's cells as numeric readings or text. Missing-value markers are not text."""
    readings = {i for i, cell in enumerate(cells) if is_reading(cell)}
    present = {i for i, cell in enumerate(cells) if cell.strip() not in gap_words}
    return _ClassifiedRow(line, cells, readings, present - readings)


def _data_shape(rows: list[_ClassifiedRow], name: str) -> _DataShape:
    """Infer the numeric columns and the width of a log's data rows, from rows below any title."""
    with_readings = [index for index, row in enumerate(rows) if row.readings]
    if not with_readings:
        raise InputError(f"{name} has no rows of numbers")
    later_half = with_readings[len(with_readings) // 2 :]
    typical = [rows[index] for index in later_half]
    reading_counts = collections.Counter(column for row in typical for column in row.readings)
    word_counts = collections.Counter(column for row in typical for column in row.words)
    numeric = {column for column, count in reading_counts.items() if count > word_counts[column]}
    widths = collections.Counter(len(row.cells) for row in typical)
    return _DataShape(
        numeric=numeric or set(reading_counts),
        width=max(widths, key=widths.__getitem__),
        min_filled=min(len(filled(row.cells)) for row in typical),
        example=later_half[0],
    )


def _first_full_row(rows: list[_ClassifiedRow], shape: _DataShape) -> int:
    """Return the index of a log's first row that has a number or time in every numeric column."""
    for index, row in enumerate(rows):
        if len(filled(row.cells)) >= shape.min_filled and shape.numeric <= row.readings:
            return index
    return shape.example


def _first_data_row(first_full: int, rows: list[_ClassifiedRow], shape: _DataShape) -> int:
    """Return the index of the first data row: `first_full`, or an earlier row with gaps."""
    for index, row in enumerate(rows[:first_full]):
        if row.readings and len(row.cells) >= shape.width:
            return index
    return first_full


def _header_above(
    first_full: int, rows: list[_ClassifiedRow], shape: _DataShape
) -> LogHeader | None:
    """Return the header found above the first complete data row, `first_full`, or None.

    The row with the most words wins, or on a tie the lowest. Units below it join its labels.
    """
    candidates = [i for i in range(first_full) if _looks_like_header(rows[i], i, shape)]
    if not candidates:
        return None
    index = max(candidates, key=lambda i: (len(rows[i].words), i))
    header = rows[index]
    below = rows[index + 1]
    if not (below.words and _is_units(below.cells)):
        return LogHeader(header.line, header.cells)
    units = [cell.strip("()[] -") for cell in below.cells]
    pairs = itertools.zip_longest(header.cells, units, fillvalue="")
    return LogHeader(below.line, [f"{label} ({unit})" if unit else label for label, unit in pairs])


def _looks_like_header(row: _ClassifiedRow, index: int, shape: _DataShape) -> bool:
    """Return whether a row has distinct words, and no numbers, above the numeric columns."""
    if shape.numeric & row.readings:
        return False
    if 2 * len(shape.numeric & row.words) < len(shape.numeric):
        return False
    if len(set(filled(row.cells))) < max(2, shape.min_filled - 1):
        return False
    if index > 0 and _is_units(row.cells):
        return False
    return any(map(str.isalpha, "".join(row.cells)))  # (7.5) or 7.5- is no label


def _is_units(cells: list[str]) -> bool:
    """Return whether a row's cells are the columns' units, such as s, dB and (dBm)."""
    units = [cell for cell in filled(cells) if _UNIT.fullmatch(cell)]
    states_units = 2 * len(units) > len(filled(cells)) or any(map(unit_in, units))
    return states_units and not any(map(is_reading, cells))


def _labels_on(line: int, text: str, delimiter: str, name: str) -> list[str]:
    """Split a line of the text, which counts from 1 and may be a comment, into labels."""
    content = next(itertools.islice(lines_of(text), line - 1, None))
    if COMMENT.match(content):
        return delimited.labels_in(content)
    return delimited.cells_of(content, delimiter, name)


def _ask_if_it_may_be_a_header(
    row: _ClassifiedRow, later_rows: list[_ClassifiedRow], shape: _DataShape, name: str
) -> None:
    """Raise an error that asks for `--header` if the first data row may be column labels."""
    # A name that comes again, such as a1b2c3 among addresses that look like numbers, is no label.
    later_cells = {pair for later in later_rows for pair in enumerate(later.cells)}
    has_label = any((i, row.cells[i]) not in later_cells for i in shape.numeric & row.words)
    if has_label or delimited.counting_up(row.cells):
        raise OpenQuestion(
            f"{name}, line {row.line}: {row.cells[:4]} may be the header: give --header "
            f"{row.line} if it is, or --header 0 if there is none"
        )
