"""Traces saved as delimited text: CSV, TSV, and columns set apart by spaces."""

import array
import contextlib
import csv
import itertools
import operator
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from marc_env.errors import InputError
from marc_env.traces import columns
from marc_env.traces.columns import NAME_THEM, Column, Table, count_links
from marc_env.traces.matrix import check_size

# The header, or the first row of numbers, must be among this many rows that are not empty.
HEAD_ROWS = 50
_CHUNK_ROWS = 200
_SAMPLE_WIDTH = 20_000  # so many characters of a line show its delimiter
SUMMARY = re.compile(r"(?i) *((grand |sub)?totals?|sum|mean|average|avg|median|min|max|std)[ :]*")
NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|inf|nan)", re.IGNORECASE)
_BEFORE_UNIT = re.compile(r"(?<!\s)\s+(?=[(\[])")  # "U1R (dB)" is one cell among spaces

Row = tuple[int, list[str]]  # a line number, from 1, and the line's cells


def read_delimited(text: str, name: str, relays: int) -> Table:
    """The table in a text: by name if it has a header of links, and otherwise by position."""
    rows = rows_of(lines_of(text), delimiter_of(text), name)
    head = list(itertools.islice(rows, HEAD_ROWS))
    has_header = any(count_links(cells) for _, cells in head)
    start, labels, named = _header(head, name) if has_header else _no_header(head, text, name)
    width = len(labels)
    places = [column.place for column in named] or list(range(width))
    check_size((rows_in(text) - HEAD_ROWS) * len(places), name)
    others = [i for i in range(width) if i not in places]
    numbers, flat = array.array("q"), array.array("d")

    def place(row: int, column: int) -> str:
        return f"{name}, line {numbers[row]}, column {named[column].link if named else column + 1}"

    body = itertools.chain(head[start:], rows)
    marks: set[str] = set()
    while chunk := list(itertools.islice(body, _CHUNK_ROWS)):
        numbers.extend(number for number, _ in chunk)
        check_size(len(numbers) * len(places), name)
        for number, cells in chunk:
            if len(cells) != width and (len(cells) <= max(places) or width_of(cells) > width):
                raise InputError(f"{name}, line {number}: {len(cells)} cells, not {width}")
            for other in others:
                if other < len(cells) and SUMMARY.fullmatch(cells[other]):
                    raise InputError(f"{name}, line {number}: a {cells[other]!r} row is not a slot")
        if fault := append_numbers(flat, [cells[i] for _, cells in chunk for i in places], marks):
            raise InputError(f"{place(*divmod(len(flat), len(places)))}: {fault}")
    if not flat:
        raise InputError(f"{name} has a header but no rows of numbers")
    values = np.frombuffer(flat).reshape(-1, len(places))
    found = named or columns.by_position(values, f"{name}, which has no header,", relays)
    return Table(values, found, labels, place)


def _header(head: list[Row], name: str) -> tuple[int, list[str], list[Column]]:
    """Where the numbers start, the header's labels, and the links among them."""
    counts = [count_links(cells) for _, cells in head]
    if max(counts) == 1 and sum(count_links(cells[:1]) for _, cells in head) > 2:
        raise InputError(f"{name} has a row per link, so it looks transposed: give a row per slot")
    row = max(range(len(head)), key=lambda i: (counts[i], i))  # a title above may name links too
    number, labels = head[row]
    name = f"{name}, line {number}"
    named = columns.match_header(labels, name)
    if any(_numbers_in(cells) >= len(named) for _, cells in head[:row]):
        raise InputError(f"{name}: the header comes after rows of numbers")
    below = head[row + 1][1] if row + 1 < len(head) else []
    if len(below) == len(labels) and all(columns.is_unit(below[c.place]) for c in named):
        for column in named:
            labels[column.place] += f" {below[column.place]}"
        return row + 2, labels, columns.match_header(labels, name)
    return row + 1, labels, named


def _no_header(head: list[Row], text: str, name: str) -> tuple[int, list[str], list[Column]]:
    """Like `_header`, with blank labels. Whatever may be a header of other names is refused."""
    starts = (i for i, (_, c) in enumerate(head) if _numbers_in(c[:1]) or _numbers_in(c) >= 2)
    if (start := next(starts, None)) is None:
        raise InputError(f"{name} has no rows of numbers: give a row per slot, a column per link")
    first, cells = head[start]
    width = max(width_of(cells) for _, cells in head[start : start + 5])
    # R and pandas may write one label fewer than columns: the index has none.
    wide = {number for number, cells in head[:start] if width_of(cells) >= width - 1}
    for number, line in enumerate(itertools.islice(lines_of(text), first - 1), 1):
        if number in wide or len(labels := labels_in(line)) == width or count_links(labels):
            columns.refuse_power(line, f"{name}, line {number}")
            raise InputError(
                f"{name}, line {number}: {line[:60]!r} is neither numbers nor a header of links, "
                f"and may name the {width} columns: remove it if it is a title, {NAME_THEM}"
            )
    if whole := counting_up(cells):
        raise InputError(f"{name}, line {first}: {whole[:3]} may be column numbers: {NAME_THEM}")
    return start, [""] * width, []


def counting_up(cells: list[str]) -> list[int]:
    """A row's numbers if they count up, as the numbers of columns do, and otherwise nothing."""
    whole = [int(cell) for cell in filled(cells) if cell.isdecimal() and len(cell) < 9]
    return whole if len(whole) == len(filled(cells)) and set(np.diff(whole)) == {1} else []


def lines_of(text: str) -> Iterator[str]:
    """Lines, one at a time: a list of millions would slow the garbage collector."""
    return map(operator.itemgetter(0), re.finditer(r"(?m)^.*", text))


def rows_in(text: str) -> int:
    """About how many rows a text has, which is quick to tell before they are read."""
    return text.count("\n") - text.count("\n\n")


def filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _numbers_in(cells: list[str]) -> int:
    return sum(NUMBER.fullmatch(cell.strip(" \t'")) is not None for cell in cells)


def delimiter_of(text: str, numbers_in: Callable[[list[str]], int] = _numbers_in) -> str:
    """The delimiter that makes numbers of the largest share of the first lines' cells."""
    lines = itertools.islice(filter(str.strip, lines_of(text)), 2 * HEAD_ROWS)
    sample = [line[:_SAMPLE_WIDTH] for line in lines]
    counts, shares = {}, {}
    for delimiter in "\t;,| ":
        with contextlib.suppress(InputError):
            rows = [filled(cells) for _, cells in rows_of(sample, delimiter, "")]
            found = [(numbers_in(row) + count_links(row), len(row)) for row in rows if len(row) > 1]
            counts[delimiter] = sum(count for count, _ in found)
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


def rows_of(lines: Iterable[str], delimiter: str, name: str) -> Iterator[Row]:
    """The rows that are not empty. Of the comments, only a header of links is a row."""

    def uncommented(line: str) -> str:
        labels = labels_in(line)
        return delimiter.join(f'"{x}"' for x in labels) if count_links(labels) >= 2 else ""

    source = (uncommented(line) if line.startswith("# ") else line for line in lines)
    if delimiter == " ":
        source = (_BEFORE_UNIT.sub("", line).expandtabs().strip() for line in source)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells and (cells[0].strip() or filled(cells)):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}") from error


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
    if _numbers_in(cells):
        return f"{joined!r} has another decimal mark than the numbers before it"
    empty = "the cell is empty; a missing link is 0, or -inf in dB"
    return f"{joined[:40]!r} is not a number" if joined.strip() else empty
