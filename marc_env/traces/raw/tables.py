"""Logs kept as delimited text. The top of the file shows its layout; pandas reads the rest."""

import collections
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from marc_env.errors import InputError
from marc_env.traces import delimited
from marc_env.traces.columns import unit_in
from marc_env.traces.delimited import HEAD_ROWS, NUMBER, Row, filled, lines_of, rows_of, width_of
from marc_env.traces.matrix import check_size
from marc_env.traces.raw.cells import COMPLEX, EMPTY
from marc_env.traces.raw.log import Log, tidy
from marc_env.traces.raw.options import OpenQuestion, Options
from marc_env.traces.raw.times import STAMP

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
    check_size(max(width, delimited.rows_in(bare) * min(width, 3)), name)  # three links at least
    if options.slot_axis == 2:
        check_size(bare.count(mark), name)
        rows = [cells for _, cells in rows_of(lines_of(bare), mark, name)]
        check_size(len(rows) * max(map(len, rows), default=0), name)
        text = bare = as_text(itertools.zip_longest(*rows))
        name, mark = f"{name} (transposed)", ","
    below = (row for row in rows_of(lines_of(bare), mark, name) if row[0] > (options.header or 0))
    head = list(itertools.islice(below, HEAD_ROWS))
    if 0 < len(head) < HEAD_ROWS < width_of(head[-1][1]) and options.slot_axis is None:
        raise OpenQuestion(
            f"{name} has {len(head)} long rows: give --slot-axis 2 if each is a link, or else 1"
        )
    before, labels = _layout(head, text, mark, name, options)
    skipped = sum(len(line) + 1 for line in itertools.islice(lines_of(bare), before))
    sample = [cells for line, cells in head if line > before]
    # Spreadsheets leave rows of bare delimiters below a table.
    end = bare.find("\n", len(bare.rstrip(f"{mark} \t\n"))) + 1 or len(bare)
    content = bare[skipped:end].encode()
    body = _Body(name, content, before, mark, len(labels), sample, options.missing)
    labels = [tidy(label).lstrip("# ") for label in labels]
    return Log(name, labels, body.read, body.where, len(labels))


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
        return next(rows_of([title], mark, name), (line, []))[1]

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


class _Body(NamedTuple):
    """The lines of measurements, which follow `before` other lines and begin with `sample`."""

    name: str
    content: bytes
    before: int
    mark: str
    width: int
    sample: list[list[str]]
    missing: Sequence[str]

    def _rows(self) -> Iterator[Row]:
        """The rows that pandas reads: unlike in a trace, bare delimiters are one too."""
        lines = (line.decode().strip(" \n") for line in io.BytesIO(self.content))
        lines = (line.expandtabs().strip() if self.mark == " " else line for line in lines)
        reader = csv.reader(lines, delimiter=self.mark, skipinitialspace=True)
        try:
            for cells in reader:
                if len(cells) > 1 or filled(cells):
                    yield self.before + reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"{self.name} is not a readable table ({error})") from error

    def where(self, row: int) -> str:
        line, _ = next(itertools.islice(self._rows(), row, None), ("?", None))
        return f"{self.name}, line {line}"

    def _check(self, needed: int) -> None:
        """Refuse rows whose cells may be in the wrong columns, and a closing row of totals."""
        mark = None if self.mark == " " else self.mark.encode()
        widths = {len(line.split(mark)) for line in io.BytesIO(self.content) if line != b"\n"}
        least = needed if mark else self.width  # among spaces, any cell may be the absent one
        for line, cells in self._rows() if widths != {self.width} else ():
            if (len(cells) < least and filled(cells)) or width_of(cells) > self.width:
                raise InputError(f"{self.name}, line {line}: {len(cells)} cells, not {self.width}")
        last = self.content[-4096:].decode(errors="ignore").split("\n")[1:]
        usual = set(filled(self.sample[0])) if self.sample else set()
        for _, cells in list(rows_of(last, self.mark, self.name))[-3:]:
            for cell in set(filled(cells)) - usual:
                if delimited.SUMMARY.fullmatch(cell):
                    raise InputError(f"{self.name} ends in a {cell!r} row: remove it")

    def read(
        self, values: Sequence[int], texts: Sequence[int], others: Sequence[int]
    ) -> pd.DataFrame:
        places = sorted({*values, *texts, *others})
        check_size(self.content.count(b"\n") * len(places), self.name)
        self._check(places[-1] + 1)
        seen = [cells[i] for cells in self.sample for i in values if i < len(cells)]
        has_commas = any("," in cell and NUMBER.fullmatch(cell.strip()) for cell in seen)
        gaps = [*EMPTY, *(marker for marker in self.missing if not NUMBER.fullmatch(marker))]

        def parse(places: Sequence[int], kinds: Any) -> pd.DataFrame:
            try:
                with warnings.catch_warnings(action="ignore"):  # mixed columns are read again
                    return pd.read_csv(
                        io.BytesIO(self.content),
                        sep=r"\s+" if self.mark == " " else self.mark,
                        header=None,
                        names=range(self.width),
                        usecols=places,
                        index_col=False,
                        dtype=kinds,
                        decimal="," if has_commas else ".",
                        skipinitialspace=True,
                        keep_default_na=False,
                        na_values={place: [""] if place in texts else gaps for place in places},
                    )
            except ValueError as error:
                raise InputError(f"{self.name} is not a readable table ({error})") from error

        frame = parse(places, dict.fromkeys(texts, "category"))
        for place in set(places) - set(texts):
            column = frame[place]
            if column.dtype.kind not in "iuf" and pd.api.types.infer_dtype(column) != "string":
                frame[place] = parse([place], str)[place]
        return frame
