"""Reading text and JSON-lines logs: the delimiter, the table's extent, and its column labels."""

import csv
import io
import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

from marc_env.errors import InputError
from marc_env.logs.body import body_log
from marc_env.logs.header import COMMENT, find_header, is_reading
from marc_env.logs.log import Log, tidy
from marc_env.logs.options import ImportOptions, OpenQuestion
from marc_env.traces import delimited
from marc_env.traces.delimited import HEAD_ROWS, Body, lines_of, width_of
from marc_env.traces.matrix import check_size


def as_text(rows: Iterable[Iterable[Any]]) -> str:
    """Write rows of cells as CSV text, with one line for each row."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [tidy(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue()


def text_log(text: str, name: str, options: ImportOptions, delimiter: str | None = None) -> Log:
    """Read a delimited text as a log. The delimiter is detected unless it is passed."""
    uncommented = COMMENT.sub("", text) if "#" in text or "%" in text else text
    if not delimiter:
        delimiter = delimited.delimiter_of(uncommented, lambda cells: sum(map(is_reading, cells)))
    first_lines = itertools.islice(lines_of(uncommented), HEAD_ROWS)
    width = 1 + max(line.count(delimiter) for line in first_lines)
    check_size(width, name)
    delimited.check_rows(uncommented, min(width, 3), name)  # a trace has three links at least
    if options.slot_axis == 2:
        uncommented = _transposed(uncommented, delimiter, name)
        text = uncommented
        name = f"{name} (transposed)"
        delimiter = ","
    head = delimited.head_of(uncommented, delimiter, name, options.header or 0)
    if 0 < len(head) < HEAD_ROWS < width_of(head[-1][1]) and options.slot_axis is None:
        raise OpenQuestion(
            f"{name} has {len(head)} long rows: give --slot-axis 2 if each is a link, or else 1"
        )
    header = find_header(head, text, delimiter, name, options)
    labels = [tidy(label).lstrip("# ") for label in header.labels]
    table = _without_blank_end(uncommented, delimiter)
    body = Body(table, delimiter, name, header.lines_before_data, len(labels), bare=True)
    return body_log(body, labels, options)


def _transposed(text: str, delimiter: str, name: str) -> str:
    """Swap the rows and columns of a delimited text, and return the result as CSV."""
    check_size(text.count(delimiter), name)
    rows = [cells for _, cells in delimited.rows_of(lines_of(text), delimiter, name)]
    check_size(len(rows) * max(map(len, rows), default=0), name)
    return as_text(itertools.zip_longest(*rows))


def _without_blank_end(text: str, delimiter: str) -> str:
    """Cut off the rows of nothing but delimiters that spreadsheets leave below a table."""
    last_value_end = len(text.rstrip(f"{delimiter} \t\n"))
    line_end = text.find("\n", last_value_end)
    return text if line_end < 0 else text[: line_end + 1]


def json_log(text: str, name: str, options: ImportOptions) -> Log:
    """Read JSON lines as a log. Each line is an object, whose keys name the columns."""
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
    """Yield each line's JSON object as a flat dictionary. A blank line gives an empty one."""
    for number, line in enumerate(lines_of(text), 1):
        try:
            yield dict(_fields(json.loads(line.strip() or "{}").items()))
        except (ValueError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{name}, line {number} is no JSON object: JSON is read with one on each line"
            ) from error


def _fields(items: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Flatten nested JSON into (name, value) pairs, named like radio/rssi or, in a list, rssi/1."""
    for key, value in items:
        if isinstance(value, dict | list):
            inner = value.items() if isinstance(value, dict) else enumerate(value, 1)
            yield from _fields(inner, f"{prefix}{key}/")
        else:
            yield f"{prefix}{key}", value
