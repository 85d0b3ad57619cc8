"""Traces saved as delimited text: CSV, TSV, and columns set apart by spaces."""

import array
import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.errors import InputError
from marc_env.files.columns import Column, by_position, is_link, match_header, unit_in
from marc_env.links import link_names
from marc_env.traces import as_matrix, check_size

# The header, or the first row of numbers, must be among this many rows that are not empty.
_HEAD_ROWS = 50
_CHUNK_ROWS = 200
_SUMMARIES = {
    "total",
    "totals",
    "grand total",
    "subtotal",
    "sum",
    "mean",
    "average",
    "avg",
    "median",
    "min",
    "max",
    "std",
}
_NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|inf|nan)", re.IGNORECASE)

Row = tuple[int, list[str]]  # a line number, from 1, and the line's cells
Table = tuple[NDArray[Any], list[Column], Callable[[int, int], str]]


def read_delimited(text: str, name: str, widest_short: int) -> Table:
    """The values in link order, the columns that they came from, and a namer of their cells."""
    rows = _rows(_lines(text), _delimiter(_lines(text)), name)
    head = list(itertools.islice(rows, _HEAD_ROWS))
    if sum(is_link(cells[0]) for _, cells in head) > 2:
        raise InputError(f"{name} has a row per link, so it looks transposed: give a row per slot")
    start, width, columns = _layout(head, name)
    places = [column.place for column in columns] if columns else list(range(width))
    labels = link_names(len(columns) // 2) if columns else [str(i + 1) for i in places]
    others = [i for i in range(width) if i not in places]
    numbers = array.array("q")

    def place(row: int, column: int) -> str:
        return f"{name}, line {numbers[row]}, column {labels[column]}"

    body = itertools.chain(head[start:], rows)
    blocks: list[NDArray[Any]] = []
    marks: set[str] = set()
    while chunk := list(itertools.islice(body, _CHUNK_ROWS)):
        done = len(numbers)
        numbers.extend(number for number, _ in chunk)
        check_size(len(numbers) * len(places), name)
        for number, cells in chunk:
            if len(cells) != width and (len(cells) <= max(places) or any(_filled(cells[width:]))):
                raise InputError(f"{name}, line {number}: {len(cells)} cells, not {width}")
            for other in others:
                if other < len(cells) and cells[other].strip(" :").lower() in _SUMMARIES:
                    raise InputError(f"{name}, line {number}: a {cells[other]!r} row is not a slot")
        flat = [cells[i] for _, cells in chunk for i in places]
        try:
            blocks.append(_parse(flat, marks))
        except ValueError:
            index, cause = next(_faults(flat, marks))
            row, column = divmod(index, len(places))
            raise InputError(f"{place(done + row, column)}: {cause}") from None
    if not blocks:
        raise InputError(f"{name} has a header but no rows of numbers")
    values = np.concatenate(blocks).reshape(-1, len(places))
    if columns is None:
        as_matrix(values, f"{name}, which has no header,", widest_short)
    return values, columns or by_position(width), place


def _lines(text: str) -> Iterator[str]:
    """Lines, split a piece at a time: a list of millions would slow the garbage collector."""
    start = 0
    while (end := text.find("\n", start + 2**16)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def _filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _numbers_in(cells: list[str]) -> int:
    return sum(_NUMBER.fullmatch(cell.strip(" \t'")) is not None for cell in cells)


def _delimiter(lines: Iterable[str]) -> str:
    """The delimiter that makes numbers of the largest share of the first lines' cells."""
    sample = list(itertools.islice(filter(str.strip, lines), 2 * _HEAD_ROWS))

    def fit(delimiter: str) -> float:
        try:
            rows = [_filled(cells) for _, cells in _rows(sample, delimiter, "")]
        except InputError:
            return -1.0
        return sum(
            (_numbers_in(cells) + sum(map(is_link, cells))) / len(cells)
            for cells in rows
            if len(cells) >= 3
        )

    # Spaces also occur inside cells, so they must fit far better than any other delimiter.
    return max("\t;,| ", key=lambda delimiter: fit(delimiter) / (2 if delimiter == " " else 1))


def _uncommented(line: str) -> str:
    """The header that a comment holds, as `numpy.savetxt` writes it; otherwise nothing."""
    return line[2:] if sum(map(is_link, re.split(r"[\s,;|]+", line))) >= 2 else ""


def _rows(lines: Iterable[str], delimiter: str, name: str) -> Iterator[Row]:
    source = (_uncommented(line) if line.startswith("# ") else line for line in lines)
    if delimiter == " ":
        source = (re.sub(r"\s+(?=[(\[])", "", line).expandtabs().strip() for line in source)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells and (cells[0].strip() or _filled(cells)):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}") from error


def _layout(head: list[Row], name: str) -> tuple[int, int, list[Column] | None]:
    """Where the numbers start, how many cells a row has, and the header's columns if any."""
    counts = [_numbers_in(cells) for _, cells in head]
    first = next((i for i, count in enumerate(counts) if count >= 2), len(head))
    named = [sum(map(is_link, cells)) for _, cells in head]
    if any(count >= 2 for count in named):
        header = named.index(max(named))
        number, labels = head[header]
        columns = match_header(labels, f"{name}, line {number}")
        if any(count >= len(columns) for count in counts[:header]):
            raise InputError(f"{name}, line {number}: the header comes after rows of numbers")
        below = head[header + 1][1] if header + 1 < len(head) else []
        if len(below) == len(labels) and all(unit_in(below[c.place]) for c in columns):
            columns = [Column(c.place, c.unit or unit_in(below[c.place])) for c in columns]
            header += 1
        return header + 1, len(labels), columns
    if first == len(head):
        raise InputError(f"{name} has no rows of numbers: give a row per slot, a column per link")
    width = max(_width(cells) for _, cells in head[first : first + 5])
    for number, cells in head[:first]:
        like_data = _numbers_in(cells if len(cells) >= width else cells[:1])
        if like_data or len(_filled(cells)) >= width:
            raise InputError(
                f"{name}, line {number}: {', '.join(cells[:4])!r}… is neither numbers nor a header "
                "of links; name the columns U1R … UMR, U1B … UMB, RB, or leave the header out"
            )
    number, cells = head[first]
    if _filled(cells) == [str(place) for place in range(len(_filled(cells)))]:
        raise InputError(
            f"{name}, line {number}: 0, 1, 2, … may be column numbers or a slot; "
            "put a header of links (U1R … UMR, U1B … UMB, RB) in its place or above it"
        )
    return first, width, None


def _width(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return max(place + 1 for place, cell in enumerate(cells) if cell.strip())


def _parse(cells: list[str], marks: set[str]) -> NDArray[np.float64]:
    """Cells as numbers. `marks` gathers the decimal marks seen so far; a file may use only one."""
    joined = "\n".join(cells)
    seen = marks | {mark for mark in ".," if mark in joined}
    if len(seen) > 1 or "_" in joined:
        raise ValueError
    if "," in joined or "'" in joined:
        cells = [cell.replace(",", ".").strip(" '") for cell in cells]
    values = np.fromiter(map(float, cells), np.float64, len(cells))
    marks |= seen
    return values


def _faults(cells: list[str], marks: set[str]) -> Iterator[tuple[int, str]]:
    for index, cell in enumerate(cells):
        try:
            _parse([cell], marks)
        except ValueError:
            if not cell.strip():
                yield index, "the cell is empty; a missing link is 0, or -inf in dB"
            elif _numbers_in([cell]):
                yield index, f"{cell!r} has another decimal mark than the numbers before it"
            else:
                yield index, f"{cell[:40]!r} is not a number"
