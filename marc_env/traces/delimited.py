"""The reader of delimited text: CSV, TSV, and columns set apart by spaces."""

import array
import contextlib
import csv
import functools
import itertools
import re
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

Row = tuple[int, list[str]]  # a line number, from 1, and the line's cells


class Body:
    """The rows `after` so many lines. If `bare`, a line of nothing but delimiters is one too."""

    def __init__(
        self, text: str, delimiter: str, name: str, after: int, width: int, bare: bool = False
    ) -> None:
        self.text = "".join(text.split("\n", after)[after:])
        self.delimiter, self.name, self.after = delimiter, name, after
        self.width, self.bare = width, bare

    def rows(self, least: int = 0) -> Iterator[Row]:
        """The rows, made equally wide. One of fewer than `least` cells, or too many, is refused."""
        lines, width = lines_of(self.text), self.width
        for line, cells in rows_of(lines, self.delimiter, self.name, self.after, self.bare):
            if len(cells) != width:
                if (len(cells) < least and filled(cells)) or width_of(cells) > width:
                    count = f"only {cells[0][:40]!r}" if len(cells) == 1 else f"{len(cells)} cells"
                    raise InputError(f"{self.name}, line {line}: {count}, not {width} cells")
                cells = [*cells, *[""] * width][:width]
            yield line, cells

    def where(self, row: int) -> str:
        """The line of a row, which counts from 0."""
        if row < HEAD_ROWS:  # without going through a long text
            return f"{self.name}, line {next(itertools.islice(self.rows(), row, None))[0]}"
        return f"{self.name}, line {self._lines[row]}"

    @functools.cached_property
    def _lines(self) -> "array.array[int]":
        return array.array("q", (line for line, _ in self.rows()))


def head_of(text: str, delimiter: str, name: str, after: int = 0) -> list[Row]:
    """The first rows that come `after` so many lines."""
    rows = (row for row in rows_of(lines_of(text), delimiter, name) if row[0] > after)
    return list(itertools.islice(rows, HEAD_ROWS))


def counting_up(cells: list[str]) -> list[int]:
    """A row's numbers if they count up, as the numbers of columns do, and otherwise nothing."""
    whole = [int(cell) for cell in filled(cells) if cell.isdecimal() and len(cell) < 9]
    return whole if len(whole) == len(filled(cells)) and set(np.diff(whole)) == {1} else []


def lines_of(text: str) -> Iterator[str]:
    """Lines, split a piece at a time: a list of millions would slow the garbage collector."""
    start = 0
    while (end := text.find("\n", start + _PIECE)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def check_rows(text: str, columns: int, name: str) -> None:
    """Refuse too many values by the number of lines, before any of them is read."""
    check_size((text.count("\n") - text.count("\n\n") - HEAD_ROWS) * columns, name)


def filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def numbers_in(cells: list[str]) -> int:
    """How many of the cells are numbers."""
    return sum(NUMBER.fullmatch(cell.strip(" \t'")) is not None for cell in cells)


def delimiter_of(text: str, count: Callable[[list[str]], int] = numbers_in) -> str:
    """The delimiter that makes numbers of the largest share of the first lines' cells."""
    lines = itertools.islice(filter(str.strip, lines_of(text)), 2 * HEAD_ROWS)
    sample = [line[:_SAMPLE_WIDTH] for line in lines]
    counts, shares = {}, {}
    for delimiter in "\t;,| ":
        with contextlib.suppress(InputError):
            rows = [filled(cells_of(line, delimiter, "")) for line in sample]
            found = [(count(row) + count_links(row), len(row)) for row in rows if len(row) > 1]
            counts[delimiter] = sum(n for n, _ in found)
            # Spaces also occur inside cells, so they must fit far better than any other delimiter.
            shares[delimiter] = sum(n / cells for n, cells in found) / (1 + (delimiter == " "))
    best = max(shares, key=shares.__getitem__, default="\t")
    # Decimal commas cut "a;b;c;1,5" into few cells, but into no more numbers than semicolons do.
    rivals = [mark for mark in "\t;|" if best == "," and counts.get(mark, -1) >= counts[best]]
    return rivals[0] if rivals else best


def labels_in(line: str) -> list[str]:
    """A comment or title as labels. `numpy.savetxt` does not give its header the delimiter."""
    line = re.sub(r"(?i)^[#% ]*([a-z ]{3,20}: )?", "", line).replace('"', "").rstrip("\t;,| ")
    delimiter = next((mark for mark in "\t;,|" if mark in line), None)
    return (line if delimiter else _BEFORE_UNIT.sub("", line)).split(delimiter)


def rows_of(
    lines: Iterable[str], delimiter: str, name: str, after: int = 0, bare: bool = False
) -> Iterator[Row]:
    """The rows that are not empty, and if `bare` those of nothing but delimiters too.

    The lines come `after` so many others. Of the comments, only a header of links is a row.
    """

    def uncommented(line: str) -> str:
        labels = labels_in(line)
        return delimiter.join(f'"{x}"' for x in labels) if count_links(labels) >= 2 else ""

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
            first, line = line + 1, after + reader.line_num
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
    """Whether a cell of several lines holds a row of numbers, and so is no note."""
    inner = (cell.replace("\n", delimiter).split(delimiter) for cell in cells if "\n" in cell)
    return any(len(parts) > len(cells) > 1 and numbers_in(parts) for parts in inner)


def cells_of(line: str, delimiter: str, name: str) -> list[str]:
    """The cells of a line on its own."""
    return next((cells for _, cells in rows_of([line], delimiter, name)), [])


def width_of(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return max((place + 1 for place, cell in enumerate(cells) if cell.strip()), default=0)


def append_numbers(flat: "array.array[float]", cells: list[str], marks: set[str]) -> str | None:
    """Add cells as numbers, up to a fault, which is returned. A file has one decimal mark."""
    joined = "\n".join(cells)
    seen = marks | {mark for mark in ".," if mark in joined}
    if len(seen) < 2 and "_" not in joined:  # Python reads 1_0 as 10
        tidy = "," not in joined and "'" not in joined
        with contextlib.suppress(ValueError):
            texts = cells if tidy else [cell.replace(",", ".").strip(" '") for cell in cells]
            flat.fromlist(list(map(float, texts)))
            marks |= seen
            return None
    if len(cells) > 1:
        return next(filter(None, (append_numbers(flat, [cell], marks) for cell in cells)))
    if numbers_in(cells):
        return f"{joined!r} has another decimal mark than the numbers before it"
    empty = "the cell is empty; a missing link is -inf in dB, or a linear 0"
    return f"{joined[:40]!r} is not a number" if joined.strip() else empty
