"""Logs kept as JSON lines: an object on each line, whose keys name the columns."""

import collections
import json
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from marc_env.errors import InputError
from marc_env.traces.delimited import lines_of, rows_in
from marc_env.traces.matrix import check_size
from marc_env.traces.raw.log import Log


def json_log(text: str, name: str) -> Log:
    """The table in JSON lines. A key that a line lacks is an empty cell."""
    most = rows_in(text)
    lines: list[int] = []
    columns: dict[str, dict[int, Any]] = collections.defaultdict(dict)
    for number, line in enumerate(lines_of(text), 1):
        if not line.strip():
            continue
        try:
            for key, value in _fields(json.loads(line).items()):
                columns[key][len(lines)] = value
        except (ValueError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{name}, line {number} is no JSON object: JSON is read with one on each line"
            ) from error
        lines.append(number)
        check_size(most * len(columns), name)
    frame = pd.DataFrame(dict(enumerate(columns.values())), range(len(lines)))

    def read(*groups: Sequence[int]) -> pd.DataFrame:
        return frame[sorted({place for group in groups for place in group})]

    return Log(name, list(columns), read, lambda row: f"{name}, line {lines[row]}", len(columns))


def _fields(items: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Plain values, under names such as radio/rssi, or rssi/1 for the first of a list."""
    for key, value in items:
        if isinstance(value, dict | list):
            inner = value.items() if isinstance(value, dict) else enumerate(value, 1)
            yield from _fields(inner, f"{prefix}{key}/")
        else:
            yield f"{prefix}{key}", value
