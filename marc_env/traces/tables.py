"""A table with a column for each link, from a file or an array. Its rows may be anything."""

import array
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from marc_env.errors import InputError
from marc_env.support import Array
from marc_env.support.text import decode, plain
from marc_env.traces import arrays, columns, delimited
from marc_env.traces.arrays import Variable
from marc_env.traces.columns import NAME_THEM, Column, count_links
from marc_env.traces.delimited import TOTAL, Body, Row, labels_in, lines_of, numbers_in, width_of
from marc_env.traces.matrix import Place, as_matrix, matrix_place

_BLOCK_ROWS = 200  # converted together, which is quicker than one by one
ZIP, GZIP, HDF5 = b"PK\x03\x04", b"\x1f\x8b", b"\x89HDF"  # how such files begin
_OTHER_FORMATS = {
    (ZIP, GZIP): "a workbook or an archive: convert it with `marc trace`",
    (HDF5,): "an HDF5 file: convert it with `marc trace`",
    (b"\xd0\xcf\x11\xe0",): "an old or locked workbook: save it as .xlsx or CSV",
    (b"PAR1\x15", b"ARROW1"): "a Parquet or Arrow file: save it as CSV",
}


class Table(NamedTuple):
    """Values as written, rows × links in order, their columns, and the labels of all columns."""

    values: Array
    columns: list[Column]
    labels: Sequence[str]
    place: Place

    @property
    def names_links(self) -> bool:
        """Whether the links were found by their labels, and not by their position."""
        return columns.link_in(self.columns[0].label) is not None


def table_in_file(content: bytes, name: str, suffix: str, relays: int) -> Table:
    """The table in a text, .npy or .mat file. Columns without names are for so many `relays`."""
    kind = plain_format(content, name, suffix)
    if kind == "npy":
        return table_in_array(arrays.npy_array(content, name), name, relays, in_file=True)
    if kind == "mat":
        return _in_variables(arrays.mat_variables(content, name), name, relays)
    return _in_text(plain(decode(content, name)), name, relays)


def plain_format(content: bytes, name: str, suffix: str) -> str:
    """Whether a file is "npy", "mat" or "text". Other known formats are refused."""
    for marks, kind in _OTHER_FORMATS.items():
        if content.startswith(marks):
            raise InputError(f"{name} is {kind}")
    if suffix == ".npy" or content.startswith(np.lib.format.MAGIC_PREFIX):
        return "npy"
    return "mat" if suffix == ".mat" or content.startswith(b"MATLAB 5.0 MAT-file") else "text"


def table_in_array(source: Any, name: str, relays: int, in_file: bool = False) -> Table:
    """An array or a data frame: by name if it has names, and otherwise by position."""
    keys = getattr(source, "columns", getattr(getattr(source, "dtype", None), "names", None))
    if keys is not None:
        if list(keys) != list(range(len(keys))):  # pandas numbers the columns that have no names
            labels = [" ".join(map(str, k)) if isinstance(k, tuple) else str(k) for k in keys]
            return _named(labels, [source[key] for key in keys], name)
        if count_links([str(label) for label in getattr(source, "index", [])[:3]]):
            raise InputError(f"{name} has a row per link, so it looks transposed")
    values = as_matrix(source, name)
    found = columns.by_position(values, name, relays, in_file)
    return Table(values, found, [], matrix_place(name, [column.link for column in found]))


def _named(labels: Sequence[str], vectors: Sequence[Any], name: str) -> Table:
    found = columns.match_header(labels, name)
    chosen = [np.atleast_1d(np.asarray(vectors[column.place]).squeeze()) for column in found]
    if any(vector.shape != (len(chosen[0]),) for vector in chosen):
        raise InputError(f"{name}: the links must be vectors of one length")
    values = as_matrix(np.stack(chosen, axis=1), name)
    return Table(values, found, labels, matrix_place(name, [column.link for column in found]))


def _in_variables(variables: list[Variable], name: str, relays: int) -> Table:
    """The vectors that are named for links, or else the one matrix."""
    variables = [each._replace(name=each.name.rpartition("/")[2]) for each in variables]
    labels = [each.name for each in variables]
    links = list(filter(None, map(columns.link_in, labels)))
    rivals = list(filter(_could_be_table, variables))
    if sum(not link.words for link in links) >= 2 or (links and not rivals):
        return _named(labels, [each.read() for each in variables], name)
    chosen = [v for v in rivals if v.name.lower() in ("snr", "trace") and v.shape[0] > 1]
    if not chosen and len(links) < 2:
        chosen = rivals or variables
    if len(chosen) != 1 or len(chosen[0].shape) != 2 or chosen[0].shape[1] < 3:
        raise InputError(
            f"{name} holds {arrays.described(variables)}: give one matrix of slots × links "
            "(name it snr if there are several), or one vector per link, named U1R … RB"
        )
    label = chosen[0].name
    columns.refuse_power(label, name)
    table = table_in_array(chosen[0].read(), f"{name} ({label})", relays, in_file=True)
    at = labels.index(label)
    words = columns.words_in(label)
    taken = [
        column._replace(place=at, label=f"{label}(:,{column.place + 1})", words=words)
        for column in table.columns
    ]
    return table._replace(columns=taken, labels=labels)


def _could_be_table(variable: Variable) -> bool:
    """Whether a user may mean this variable, even if it cannot be used as it is."""
    label, shape = variable.name, variable.shape
    if len(shape) > 2 or (len(shape) == 2 and shape[0] > 1 and shape[1] > 2):
        return True
    is_named = bool(columns.SNR.search(label)) and not columns.link_in(label)
    return variable.size > 1 and (is_named or not variable.is_plain)


def _in_text(text: str, name: str, relays: int) -> Table:
    """By name if the text has a header of links, and otherwise by position."""
    mark = delimited.delimiter_of(text)
    head = delimited.head_of(text, mark, name)
    has_header = any(count_links(cells) for _, cells in head)
    start, labels, named = _header(head, name) if has_header else _no_header(head, text, name)
    if start == len(head) < delimited.HEAD_ROWS:
        raise InputError(f"{name} has a header but no rows of numbers")
    places = [column.place for column in named] or list(range(len(labels)))
    delimited.check_rows(text, len(places), name)
    body = Body(text, mark, name, head[start - 1][0] if start else 0, len(labels))

    def place(row: int, column: int) -> str:
        return f"{body.where(row)}, column {named[column].link if named else column + 1}"

    values = as_matrix(_numbers(body, places, place), name)
    found = named or columns.by_position(values, f"{name}, which has no header,", relays)
    unit = _declared_unit(text, head[start][0] if start < len(head) else body.after, name)
    found = [column._replace(unit=column.unit or unit) for column in found]
    return Table(values, found, labels, place)


def _declared_unit(text: str, lines: int, name: str) -> str | None:
    """Return the unit that one of the first `lines` declares for the whole table, if any does."""
    declared = None
    for number, line in enumerate(itertools.islice(lines_of(text), lines), 1):
        unit = columns.unit_declared_by(line)
        if unit is None:
            continue
        columns.refuse_power(unit, f"{name}, line {number}")
        if declared not in (None, unit):
            raise InputError(f"{name}, line {number}: the unit was {declared}, and is now {unit}")
        declared = unit
    return declared


def _numbers(body: Body, places: list[int], place: Place) -> Array:
    """The numbers in the columns at `places`, or an error that names the first fault."""
    others = [other for other in range(body.width) if other not in places]
    rows, flat, marks = body.rows(max(places) + 1), array.array("d"), set[str]()
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        for (line, cells), other in itertools.product(block, others):
            if TOTAL.fullmatch(cells[other]):
                raise InputError(f"{body.name}, line {line}: a {cells[other]!r} row is no data")
        chosen = [cells[i] for _, cells in block for i in places]
        if fault := delimited.append_numbers(flat, chosen, marks):
            raise InputError(f"{place(*divmod(len(flat), len(places)))}: {fault}")
    return np.frombuffer(flat).reshape(-1, len(places))


def _header(head: list[Row], name: str) -> tuple[int, list[str], list[Column]]:
    """Where the numbers start, the header's labels, and the links among them."""
    counts = [count_links(cells) for _, cells in head]
    if max(counts) == 1 and sum(count_links(cells[:1]) for _, cells in head) > 2:
        raise InputError(f"{name} has a row per link, so it looks transposed: give each a column")
    row = max(range(len(head)), key=lambda i: (counts[i], i))  # a title above may name links too
    number, labels = head[row]
    name = f"{name}, line {number}"
    named = columns.match_header(labels, name)
    if any(numbers_in(cells) >= len(named) for _, cells in head[:row]):
        raise InputError(f"{name}: the header comes after rows of numbers")
    below = head[row + 1][1] if row + 1 < len(head) else []
    if len(below) == len(labels) and all(columns.is_unit(below[c.place]) for c in named):
        for column in named:
            labels[column.place] += f" {below[column.place]}"
        return row + 2, labels, columns.match_header(labels, name)
    return row + 1, labels, named


def _no_header(head: list[Row], text: str, name: str) -> tuple[int, list[str], list[Column]]:
    """Like `_header`, with blank labels. Whatever may be a header of other names is refused."""
    starts = (i for i, (_, c) in enumerate(head) if numbers_in(c[:1]) or numbers_in(c) >= 2)
    if (start := next(starts, None)) is None:
        seen = f", only such as {head[-1][1][:3]} in line {head[-1][0]}" if head else ""
        raise InputError(f"{name} has no rows of numbers{seen}: give one column for each link")
    first, cells = head[start]
    width = max(width_of(cells) for _, cells in head[start : start + 5])
    # R and pandas may write one label fewer than columns: the index has none.
    wide = {number for number, cells in head[:start] if width_of(cells) >= width - 1}
    for number, line in enumerate(itertools.islice(lines_of(text), first - 1), 1):
        if columns.unit_declared_by(line):
            continue
        if number in wide or len(labels := labels_in(line)) == width or count_links(labels):
            columns.refuse_power(line, f"{name}, line {number}")
            raise InputError(
                f"{name}, line {number}: {line[:60]!r} is neither numbers nor a header of links, "
                f"and may name the {width} columns: remove it if it is a title, {NAME_THEM}"
            )
    if whole := delimited.counting_up(cells):
        raise InputError(f"{name}, line {first}: {whole[:3]} may be column numbers: {NAME_THEM}")
    return start, [""] * width, []
