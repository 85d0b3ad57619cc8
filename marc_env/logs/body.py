"""Parsing the data rows of a text log with pandas, after checking the rows' widths."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from marc_env.errors import InputError
from marc_env.logs.cells import EMPTY
from marc_env.logs.log import Log
from marc_env.logs.options import ImportOptions
from marc_env.traces import delimited
from marc_env.traces.delimited import HEAD_ROWS, NUMBER, Body, cells_of, filled, lines_of


def body_log(body: Body, labels: list[str], options: ImportOptions) -> Log:
    """Wrap a CSV text's data rows as a measurement `Log`, which parses columns only on demand."""
    first_rows = [cells for _, cells in itertools.islice(body.rows(), HEAD_ROWS)]
    if not first_rows:
        raise InputError(f"{body.name} has no rows of numbers")
    gap_words = [*EMPTY, *(marker for marker in options.missing if not NUMBER.fullmatch(marker))]

    def read(positions: Sequence[int], texts: Sequence[int]) -> pd.DataFrame:
        """Return the columns at `positions` as a frame. The columns in `texts` stay text."""
        delimited.check_rows(body.text, len(positions), body.name)
        _check_no_total_row(body, first_rows[0])
        content, delimiter = _regular(body, max(positions) + 1)
        with_commas = [row[i] for row in first_rows for i in positions if "," in row[i]]
        decimal_mark = "," if delimited.numbers_in(with_commas) else "."

        def parse(columns: Sequence[int], dtypes: Any) -> pd.DataFrame:
            """Parse some columns of the text with pandas."""
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                return pd.read_csv(
                    io.BytesIO(content),
                    sep=r"\s+" if delimiter == " " else delimiter,
                    names=range(body.width),
                    usecols=sorted(set(columns)),
                    dtype=dtypes,
                    decimal=decimal_mark,
                    skipinitialspace=True,
                    keep_default_na=False,
                    na_values={i: [""] if i in texts else gap_words for i in columns},
                )

        frame = parse(positions, dict.fromkeys(texts, "category"))
        mixed = [position for position in frame if _is_mixed(frame[position])]
        if mixed:
            frame[mixed] = parse(mixed, str)
        return frame

    return Log(body.name, labels, read, body.where, body.width)


def _is_mixed(column: pd.Series) -> bool:
    """Return whether pandas parsed a column as neither all numbers nor all text.

    pandas makes booleans of some words, and numbers of a part of a long column of texts.
    """
    return pd.api.types.infer_dtype(column) not in ("integer", "floating", "string", "categorical")


def _check_no_total_row(body: Body, first_row: list[str]) -> None:
    """Raise `InputError` if the log ends in a row of sums or means, as a spreadsheet may."""
    for line in body.text.rstrip().rsplit("\n", 3)[1:]:
        for cell in filled(cells_of(line, body.delimiter, body.name)):
            if delimited.TOTAL.fullmatch(cell) and cell not in filled(first_row):
                raise InputError(f"{body.name} ends in a {cell!r} row: remove it")


def _regular(body: Body, min_cells: int) -> tuple[bytes, str]:
    """Return the data rows as text in which all are equally wide, and that text's delimiter.

    pandas would silently pad or cut uneven rows. Fewer than `min_cells` raise `InputError`.
    """
    if _is_regular(body.text, body.delimiter, body.width):
        return body.text.encode(), body.delimiter
    if body.delimiter == " ":  # spaces hide which cell is absent, so a row must have them all
        min_cells = body.width
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(cells for _, cells in body.rows(min_cells))
    return stream.getvalue().encode(), ","


def _is_regular(text: str, delimiter: str, width: int) -> bool:
    """Return whether each line is empty or has `width` cells, none of which holds a delimiter."""
    if delimiter == " ":
        widths = {len(line.split()) for line in lines_of(text) if line}
        return widths == {width} and not any(sign in text for sign in '"([')
    if '"' in text and not re.fullmatch(rf'(?:[^"]*+"[^"{delimiter}\n]++")*+[^"]*+', text):
        return False
    return {line.count(delimiter) + 1 for line in lines_of(text) if line} == {width}
