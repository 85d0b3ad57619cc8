"""The measurements in a text. pandas reads them, once each cell is sure of its column."""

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
from marc_env.logs.options import Options
from marc_env.traces import delimited
from marc_env.traces.delimited import HEAD_ROWS, NUMBER, Body, cells_of, filled, lines_of


def body_log(body: Body, labels: list[str], options: Options) -> Log:
    """The log of the rows below a header."""
    top = [cells for _, cells in itertools.islice(body.rows(), HEAD_ROWS)]
    if not top:
        raise InputError(f"{body.name} has no rows of numbers")
    gaps = [*EMPTY, *(marker for marker in options.missing if not NUMBER.fullmatch(marker))]

    def read(places: Sequence[int], texts: Sequence[int]) -> pd.DataFrame:
        delimited.check_rows(body.text, len(places), body.name)
        _refuse_total(body, top[0])
        content, delimiter = _regular(body, max(places) + 1)
        has_commas = delimited.numbers_in([row[i] for row in top for i in places if "," in row[i]])

        def parse(places: Sequence[int], kinds: Any) -> pd.DataFrame:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                return pd.read_csv(
                    io.BytesIO(content),
                    sep=r"\s+" if delimiter == " " else delimiter,
                    names=range(body.width),
                    usecols=sorted(set(places)),
                    dtype=kinds,
                    decimal="," if has_commas else ".",
                    skipinitialspace=True,
                    keep_default_na=False,
                    na_values={place: [""] if place in texts else gaps for place in places},
                )

        frame = parse(places, dict.fromkeys(texts, "category"))
        if mixed := [place for place in frame if _is_mixed(frame[place])]:
            frame[mixed] = parse(mixed, str)
        return frame

    return Log(body.name, labels, read, body.where, body.width)


def _is_mixed(column: pd.Series) -> bool:
    """pandas makes booleans of some words, and numbers of a part of a long column of texts."""
    return pd.api.types.infer_dtype(column) not in ("integer", "floating", "string", "categorical")


def _refuse_total(body: Body, first: list[str]) -> None:
    """A spreadsheet may end in a few rows of sums and means."""
    for line in body.text.rstrip().rsplit("\n", 3)[1:]:
        for cell in filled(cells_of(line, body.delimiter, body.name)):
            if delimited.TOTAL.fullmatch(cell) and cell not in filled(first):
                raise InputError(f"{body.name} ends in a {cell!r} row: remove it")


def _regular(body: Body, least: int) -> tuple[bytes, str]:
    """Equally wide rows, and their delimiter. pandas would pad or cut others without a word."""
    if _is_regular(body.text, body.delimiter, body.width):
        return body.text.encode(), body.delimiter
    rows = body.rows(body.width if body.delimiter == " " else least)  # spaces hide which is absent
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(cells for _, cells in rows)
    return stream.getvalue().encode(), ","


def _is_regular(text: str, mark: str, width: int) -> bool:
    """Whether each line is empty or a full row, with no delimiter that is part of a cell."""
    if mark == " ":
        widths = {len(line.split()) for line in lines_of(text) if line}
        return widths == {width} and not any(sign in text for sign in '"([')
    if '"' in text and not re.fullmatch(rf'(?:[^"]*+"[^"{mark}\n]++")*+[^"]*+', text):
        return False
    return {line.count(mark) + 1 for line in lines_of(text) if line} == {width}
