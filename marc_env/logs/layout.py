"""Logs kept as text. The top of the file shows where its header and its measurements are."""

import collections
import csv
import io
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from marc_env.errors import InputError
from marc_env.logs.body import body_log
from marc_env.logs.cells import COMPLEX, EMPTY
from marc_env.logs.log import Log, tidy
from marc_env.logs.options import OpenQuestion, Options
from marc_env.logs.times import STAMP
from marc_env.traces import delimited
from marc_env.traces.columns import unit_in
from marc_env.traces.delimited import HEAD_ROWS, NUMBER, Body, Row, filled, lines_of, width_of
from marc_env.traces.matrix import check_size

_COMMENT = re.compile(r"(?m)^(?:# |%|#$).*")
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|db[a-z]?|lin(ear)?|[mun]?s|sec|units?|-")


def as_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows of cells as CSV, a line for each."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [tidy(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue()


def text_log(text: str, name: str, options: Options, delimiter: str | None = None) -> Log:
    """The table in a text."""
    bare = _COMMENT.sub("", text) if "#" in text or "%" in text else text
    mark = delimiter or delimited.delimiter_of(bare, lambda cells: sum(map(_is_reading, cells)))
    width = 1 + max(line.count(mark) for line in itertools.islice(lines_of(bare), HEAD_ROWS))
    check_size(width, name)
    delimited.check_rows(bare, min(width, 3), name)  # a trace has three links at least
    if options.slot_axis == 2:
        check_size(bare.count(mark), name)
        rows = [cells for _, cells in delimited.rows_of(lines_of(bare), mark, name)]
        check_size(len(rows) * max(map(len, rows), default=0), name)
        text = bare = as_text(itertools.zip_longest(*rows))
        name, mark = f"{name} (transposed)", ","
    head = delimited.head_of(bare, mark, name, options.header or 0)
    if 0 < len(head) < HEAD_ROWS < width_of(head[-1][1]) and options.slot_axis is None:
        raise OpenQuestion(
            f"{name} has {len(head)} long rows: give --slot-axis 2 if each is a link, or else 1"
        )
    before, labels = _layout(head, text, mark, name, options)
    # Spreadsheets leave rows of bare delimiters below a table.
    end = bare.find("\n", len(bare.rstrip(f"{mark} \t\n"))) + 1 or len(bare)
    labels = [tidy(label).lstrip("# ") for label in labels]
    return body_log(Body(bare[:end], mark, name, before, len(labels), bare=True), labels, options)


def json_log(text: str, name: str, options: Options) -> Log:
    """The table in JSON lines: an object on each line, whose keys name the columns."""
    labels: dict[str, None] = {}
    for record in _records(text, name):
        if not record.keys() <= labels.keys():
            labels |= dict.fromkeys(record)
            delimited.check_rows(text, len(labels), name)
    if not labels:
        raise InputError(f"{name} has no rows of numbers")
    rows = (map(record.get, labels) if record else [] for record in _records(text, name))
    body = Body(as_text(rows), ",", name, 0, len(labels), bare=True)
    return body_log(body, list(labels), options)


def _records(text: str, name: str) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(lines_of(text), 1):
        try:
            yield dict(_fields(json.loads(line.strip() or "{}").items()))
        except (ValueError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{name}, line {number} is no JSON object: JSON is read with one on each line"
            ) from error


def _fields(items: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Plain values, under names such as radio/rssi, or rssi/1 for the first of a list."""
    for key, value in items:
        if isinstance(value, dict | list):
            inner = value.items() if isinstance(value, dict) else enumerate(value, 1)
            yield from _fields(inner, f"{prefix}{key}/")
        else:
            yield f"{prefix}{key}", value


def _is_reading(cell: str) -> bool:
    """Whether a cell is a number or a time."""
    text = cell.strip(" \t'")
    return bool(NUMBER.fullmatch(text) or COMPLEX.fullmatch(text) or STAMP.match(text))


def _layout(
    head: list[Row], text: str, mark: str, name: str, options: Options
) -> tuple[int, list[str]]:
    """How many lines come before the measurements, and the labels of the columns."""
    gaps = {*EMPTY, *options.missing}
    readings = [{i for i, cell in enumerate(cells) if _is_reading(cell)} for _, cells in head]
    words = [
        {i for i, cell in enumerate(cells) if cell.strip() not in gaps} - found
        for (_, cells), found in zip(head, readings, strict=True)
    ]
    # The later rows with readings are surely below any title, and show what a row looks like.
    typical = [row for row, found in enumerate(readings) if found]
    typical = typical[len(typical) // 2 :]
    if not typical:
        raise InputError(f"{name} has no rows of numbers")
    votes = collections.Counter(place for row in typical for place in readings[row])
    numeric = {place for place in votes if votes[place] > sum(place in words[r] for r in typical)}
    numeric = numeric or set(votes)
    width = collections.Counter(len(head[row][1]) for row in typical).most_common(1)[0][0]
    fullness = min(len(filled(head[row][1])) for row in typical)

    def labels_on(line: int) -> list[str]:
        title = next(itertools.islice(lines_of(text), line - 1, None))
        if _COMMENT.match(title):
            return delimited.labels_in(title)
        return delimited.cells_of(title, mark, name)

    if options.header:
        labels = labels_on(options.header)
        return options.header, labels or [""] * width
    is_full = [len(filled(cells)) >= fullness for _, cells in head]
    first = next((r for r in range(len(head)) if is_full[r] and numeric <= readings[r]), typical[0])
    headers = [
        row
        for row in range(first)
        if not numeric & readings[row]
        and 2 * len(numeric & words[row]) >= len(numeric)
        and len(set(filled(head[row][1]))) >= max(2, fullness - 1)
        and not _is_units(head[row][1], row)
        and any(map(str.isalpha, "".join(head[row][1])))  # (7.5) or 7.5- is no label
    ]
    if headers and options.header is None:
        row = max(headers, key=lambda row: (len(words[row]), row))
        line, labels = head[row]
        if not (words[row + 1] and _is_units(units := head[row + 1][1], row + 1)):
            return line, labels
        pairs = itertools.zip_longest(
            labels, (unit.strip("()[] -") for unit in units), fillvalue=""
        )
        return head[row + 1][0], [f"{label} ({unit})" if unit else label for label, unit in pairs]
    start = next(
        r for r, (_, c) in enumerate(head) if r == first or (readings[r] and len(c) >= width)
    )
    line, cells = head[start]
    if options.header == 0:
        return line - 1, [""] * width
    above = labels_on(line - 1) if line > 1 else []
    if len(filled(above)) == width and not any(map(_is_reading, above)):  # such as a comment
        is_header = width == 1 or len(set(above)) > 1
        return (line - 1, above) if is_header else (line - 2, [""] * width)
    # A name that comes again, such as a1b2c3 among addresses that look like numbers, is no label.
    below = {pair for _, later in head[start + 1 :] for pair in enumerate(later)}
    if any((i, cells[i]) not in below for i in numeric & words[start]) or delimited.counting_up(
        cells
    ):
        raise OpenQuestion(
            f"{name}, line {line}: {cells[:4]} may be the header: give --header {line} if it is, "
            "or --header 0 if there is none"
        )
    return line - 1, [""] * width


def _is_units(cells: list[str], row: int) -> bool:
    """Whether a row below another gives the units of the columns."""
    units = [cell for cell in filled(cells) if _UNIT.fullmatch(cell)]
    is_mostly = 2 * len(units) > len(filled(cells)) or any(map(unit_in, units))
    return row > 0 and is_mostly and not any(map(_is_reading, cells))
