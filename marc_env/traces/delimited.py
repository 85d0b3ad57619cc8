"""Splitting delimited text into rows and numbers: CSV, TSV, and columns set apart by spaces."""

import array
import contextlib
import csv
import functools
import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from marc_env.errors import InputError
from marc_env.traces.columns import count_links
from marc_env.traces.matrix import check_size

# The header, or the first row of numbers, must be among this many rows that are not empty.
HEAD_ROWS = 50
_PIECE = 2**16  # characters
_SAMPLE_WIDTH = 20_000  # so many characters of a line show its delimiter
TOTAL = re.compile(r"(?i) *((grand |sub)?totals?|sum|mean|average|avg|median|min|max|std)[ :]*")
NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|inf|nan)", re.IGNORECASE)
_BEFORE_UNIT = re.compile(r"(?<!\s)\s+(?=[(\[])")  # "U1R (dB)" is one cell among spaces

TextRow = tuple[int, list[str]]  # a line number, from 1, and the line's cells


class Body:
    """The data rows of a delimited text, which follow its first `after` lines.

    `width` is the number of columns. If `bare`, a line of nothing but delimiters counts as a row.
    """

    def __init__(
        self, text: str, delimiter: str, name: str, after: int, width: int, bare: bool = False
    ) -> None:
        self.text = "".join(text.split("\n", after)[after:])
        self.delimiter = delimiter
        self.name = name
        self.after = after
        self.width = width
        self.bare = bare

    def rows(self, min_cells: int = 0) -> Iterator[TextRow]:
        """Yield each row's line number and cells, padded or trimmed to the table's width.

        A row with fewer than `min_cells` cells, or with values beyond the width, raises an error.
        """
        lines = lines_of(self.text)
        width = self.width
        for line, cells in rows_of(lines, self.delimiter, self.name, self.after, self.bare):
            if len(cells) != width:
                if (len(cells) < min_cells and filled(cells)) or width_of(cells) > width:
                    count = f"only {cells[0][:40]!r}" if len(cells) == 1 else f"{len(cells)} cells"
                    raise InputError(f"{self.name}, line {line}: {count}, not {width} cells")
                cells = [*cells, *[""] * width][:width]
            yield line, cells

    def where(self, row: int) -> str:
        """Return the file name and line number of a 0-based data row, for a message."""
        if row < HEAD_ROWS:  # without going through a long text
            line, _ = next(itertools.islice(self.rows(), row, None))
        else:
            line = self._lines[row]
        return f"{self.name}, line {line}"

    @functools.cached_property
    def _lines(self) -> "array.array[int]":
        """The line number of every data row."""
        return array.array("q", (line for line, _ in self.rows()))


def head_of(text: str, delimiter: str, name: str, after: int = 0) -> list[TextRow]:
    """Return the first `HEAD_ROWS` non-empty rows of a text that follow its first `after` lines."""
    rows = rows_of(lines_of(text), delimiter, name)
    return list(
        itertools.islice(((line, cells) for line, cells in rows if line > after), HEAD_ROWS)
    )


def counting_up(cells: list[str]) -> list[int]:
    """Return a row's integers if they count up by one, as column numbers do, and otherwise []."""
    texts = filled(cells)
    if not all(text.isdecimal() and len(text) < 9 for text in texts):
        return []
    numbers = [int(text) for text in texts]
    return numbers if set(np.diff(numbers)) == {1} else []


def lines_of(text: str) -> Iterator[str]:
    """Yield a text's lines, a piece at a time: a list of millions would slow garbage collection."""
    start = 0
    while (end := text.find("\n", start + _PIECE)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def check_rows(text: str, columns: int, name: str) -> None:
    """Raise `LimitError` before parsing if a text's line count implies too many values."""
    check_size((text.count("\n") - text.count("\n\n") - HEAD_ROWS) * columns, name)


def filled(cells: list[str]) -> list[str]:
    """Return the cells that are not blank, stripped of surrounding spaces."""
    return [cell.strip() for cell in cells if cell.strip()]


def numbers_in(cells: list[str]) -> int:
    """Count the cells that hold a number, with a decimal point or a decimal comma."""
    return sum(NUMBER.fullmatch(cell.strip(" \t'")) is not None for cell in cells)


def delimiter_of(text: str, count: Callable[[list[str]], int] = numbers_in) -> str:
    """Detect the delimiter that splits a text's header like its rows.

    Failing that, take the one under which the largest fraction of the first lines' cells are
    values: a link's name, or a cell that the function `count` counts, by default a number.
    """
    lines = itertools.islice(filter(str.strip, lines_of(text)), 2 * HEAD_ROWS)
    sample = [line[:_SAMPLE_WIDTH] for line in lines]
    counts = {}
    shares = {}
    for delimiter in "\t;,| ":
        with contextlib.suppress(InputError):
            rows = [filled(cells_of(line, delimiter, "")) for line in sample]
            tallies = [(count(row) + count_links(row), len(row)) for row in rows if len(row) > 1]
            counts[delimiter] = sum(values for values, _ in tallies)
            shares[delimiter] = sum(values / cells for values, cells in tallies)
    if " " in shares:  # spaces also occur inside cells, so they must fit far better than the rest
        shares[" "] /= 2
    fitting = [mark for mark in shares if mark != " " and _fits_a_header(mark, sample, count)]
    if len(fitting) == 1:
        return fitting[0]
    best = max(shares, key=shares.__getitem__, default="\t")
    if best == ",":
        # Decimal commas cut "a;b;c;1,5" into few cells, but into no more numbers than semicolons.
        for rival in "\t;|":
            if counts.get(rival, -1) >= counts[","]:
                return rival
    return best


def _fits_a_header(mark: str, lines: list[str], count: Callable[[list[str]], int]) -> bool:
    """Return whether the delimiter `mark` gives a header and most rows one width, at least 3."""
    rows = [cells_of(line, mark, "") for line in lines]
    widths = [len(row) for row in rows if len(row) > 2 and count(row)]
    if 2 * len(widths) <= len(rows):
        return False
    width = statistics.mode(widths)
    headers = [
        row for line, row in zip(lines, rows, strict=True) if mark in line and not count(row)
    ]
    # A title has more spaces than marks.
    return any(len(row) == width > len("".join(filled(row)).split()) for row in headers)


def labels_in(line: str) -> list[str]:
    """Split a comment or a title line into labels, at whichever delimiter it holds.

    That may differ from the table's: `numpy.savetxt` does not give its header the delimiter.
    """
    line = re.sub(r"(?i)^[#% ]*([a-z ]{3,20}: )?", "", line).replace('"', "").rstrip("\t;,| ")
    delimiter = next((mark for mark in "\t;,|" if mark in line), None)
    return (line if delimiter else _BEFORE_UNIT.sub("", line)).split(delimiter)


def rows_of(
    lines: Iterable[str], delimiter: str, name: str, after: int = 0, bare: bool = False
) -> Iterator[TextRow]:
    """Split lines into cells, and yield each non-empty row with its line number.

    The numbers count on from `after`. If `bare`, a line of nothing but delimiters is a row too.
    Comments are skipped, except for one that is a header of links.
    """

    def uncommented(line: str) -> str:
        """Turn a comment line that names links into a header row, and other comments into ""."""
        labels = labels_in(line)
        return delimiter.join(f'"{label}"' for label in labels) if count_links(labels) >= 2 else ""

    source = (uncommented(line) if line.startswith("# ") else line for line in lines)
    if delimiter == " ":
        source = (_BEFORE_UNIT.sub("", line).expandtabs().strip() for line in source)
    # A line break in a quoted cell is kept, or else it would join 1 and 2 into 12.
    reader = csv.reader(
        (f"{line}\n" for line in source), delimiter=delimiter, skipinitialspace=True
    )
    line = after
    try:
        for cells in reader:
            first = line + 1
            line = after + reader.line_num
            if line > first and _holds_a_row(cells, delimiter):
                raise InputError(
                    f"{name}, line {first}: a quotation mark takes the next row into its cell: "
                    "remove it or, if you see none, save the file as UTF-8"
                )
            if cells and (cells[0].strip() or filled(cells) or (bare and len(cells) > 1)):
                yield line, cells
    except csv.Error as error:
        raise InputError(f"{name}, line {after + reader.line_num}: {error}") from error


def _holds_a_row(cells: list[str], delimiter: str) -> bool:
    """Return whether a multi-line CSV cell holds a row of numbers, as after an unclosed quote."""
    inner = (cell.replace("\n", delimiter).split(delimiter) for cell in cells if "\n" in cell)
    return any(len(parts) > len(cells) > 1 and numbers_in(parts) for parts in inner)


def cells_of(line: str, delimiter: str, name: str) -> list[str]:
    """Split a single line into its cells. A blank line gives []."""
    return next((cells for _, cells in rows_of([line], delimiter, name)), [])


def width_of(cells: list[str]) -> int:
    """Count a row's cells up to the last one that is not blank."""
    return max((position + 1 for position, cell in enumerate(cells) if cell.strip()), default=0)


def append_numbers(
    numbers: "array.array[float]", cells: list[str], decimal_marks: set[str]
) -> str | None:
    """Parse cells and append them to `numbers`. Describe the first bad cell, or return None.

    The cells before a bad one are still appended. `decimal_marks` collects the marks seen so far,
    because a file must keep to either the point or the comma.
    """
    joined = "\n".join(cells)
    seen = decimal_marks | {mark for mark in ".," if mark in joined}
    if len(seen) < 2 and "_" not in joined:  # Python reads 1_0 as 10
        is_clean = "," not in joined and "'" not in joined
        with contextlib.suppress(ValueError):
            texts = cells if is_clean else [cell.replace(",", ".").strip(" '") for cell in cells]
            numbers.fromlist(list(map(float, texts)))
            decimal_marks |= seen
            return None
    if len(cells) > 1:  # go through them one by one, to find the bad cell
        return next(
            filter(None, (append_numbers(numbers, [cell], decimal_marks) for cell in cells))
        )
    if numbers_in(cells):
        return f"{joined!r} has another decimal mark than the numbers before it"
    if joined.strip():
        return f"{joined[:40]!r} is not a number"
    return "the cell is empty; a missing link is -inf in dB, or a linear 0"
