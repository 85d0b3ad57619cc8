"""Finding the table with a column for each link in a file or an array.

Its rows may be time slots or placements.
"""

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
from marc_env.traces.delimited import (
    TOTAL,
    Body,
    TextRow,
    labels_in,
    lines_of,
    numbers_in,
    width_of,
)
from marc_env.traces.matrix import CellNamer, as_matrix, matrix_place

_BLOCK_ROWS = 200  # converted together, which is quicker than one by one
ZIP, GZIP, HDF5 = b"PK\x03\x04", b"\x1f\x8b", b"\x89HDF"  # how such files begin
_OTHER_FORMATS = {
    (ZIP, GZIP): "a workbook or an archive: convert it with `marc trace`",
    (HDF5,): "an HDF5 file: convert it with `marc trace`",
    (b"\xd0\xcf\x11\xe0",): "an old or locked workbook: save it as .xlsx or CSV",
    (b"PAR1\x15", b"ARROW1"): "a Parquet or Arrow file: save it as CSV",
}


class LinkTable(NamedTuple):
    """SNRs or gains as read from a file or array, rows × links, and the columns they came from.

    `labels` are those of all columns, also the unused ones. `name_cell` names a cell for a message.
    """

    values: Array
    columns: list[Column]
    labels: Sequence[str]
    name_cell: CellNamer

    @property
    def names_links(self) -> bool:
        """Whether the links were found by their labels, and not by their position."""
        return columns.link_in(self.columns[0].label) is not None


def table_in_file(content: bytes, name: str, suffix: str, relays: int) -> LinkTable:
    """Read a table of SNRs or gains, with a column per link, from a text, .npy or .mat file.

    Columns without names are taken as the links of a cell with so many `relays`.
    """
    kind = plain_format(content, name, suffix)
    if kind == "npy":
        return table_in_array(arrays.npy_array(content, name), name, relays, in_file=True)
    if kind == "mat":
        return _in_variables(arrays.mat_variables(content, name), name, relays)
    return _in_text(plain(decode(content, name)), name, relays)


def plain_format(content: bytes, name: str, suffix: str) -> str:
    """Return a file's format, "npy", "mat" or "text". Other known formats raise an error."""
    for signatures, description in _OTHER_FORMATS.items():
        if content.startswith(signatures):
            raise InputError(f"{name} is {description}")
    if suffix == ".npy" or content.startswith(np.lib.format.MAGIC_PREFIX):
        return "npy"
    if suffix == ".mat" or content.startswith(b"MATLAB 5.0 MAT-file"):
        return "mat"
    return "text"


def table_in_array(source: Any, name: str, relays: int, in_file: bool = False) -> LinkTable:
    """Read each link's SNRs or gains from an array or data frame, by column name or position."""
    field_names = getattr(getattr(source, "dtype", None), "names", None)
    keys = getattr(source, "columns", field_names)
    if keys is not None:
        if list(keys) != list(range(len(keys))):  # pandas numbers the columns that have no names
            labels = [
                " ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in keys
            ]
            return _named(labels, [source[key] for key in keys], name)
        if count_links([str(label) for label in getattr(source, "index", [])[:3]]):
            raise InputError(f"{name} has a row per link, so it looks transposed")
    values = as_matrix(source, name)
    link_columns = columns.by_position(values, name, relays, in_file)
    return LinkTable(
        values, link_columns, [], matrix_place(name, [column.link for column in link_columns])
    )


def _named(labels: Sequence[str], vectors: Sequence[Any], name: str) -> LinkTable:
    """Build a table of SNRs or gains from those labelled vectors that are named for a link."""
    link_columns = columns.match_header(labels, name)
    chosen = [
        np.atleast_1d(np.asarray(vectors[column.position]).squeeze()) for column in link_columns
    ]
    if any(vector.shape != (len(chosen[0]),) for vector in chosen):
        raise InputError(f"{name}: the links must be vectors of one length")
    values = as_matrix(np.stack(chosen, axis=1), name)
    return LinkTable(
        values, link_columns, labels, matrix_place(name, [column.link for column in link_columns])
    )


def _in_variables(variables: list[Variable], name: str, relays: int) -> LinkTable:
    """Read a MATLAB file's SNRs or gains, from vectors named for links or from its one matrix."""
    variables = [item._replace(name=item.name.rpartition("/")[2]) for item in variables]
    labels = [variable.name for variable in variables]
    links = list(filter(None, map(columns.link_in, labels)))
    candidates = list(filter(_could_be_table, variables))
    if sum(not link.words for link in links) >= 2 or (links and not candidates):
        return _named(labels, [variable.read() for variable in variables], name)
    chosen = [
        variable
        for variable in candidates
        if variable.name.lower() in ("snr", "trace") and variable.shape[0] > 1
    ]
    if not chosen and len(links) < 2:
        chosen = candidates or variables
    if len(chosen) != 1 or len(chosen[0].shape) != 2 or chosen[0].shape[1] < 3:
        raise InputError(
            f"{name} holds {arrays.described(variables)}: give one matrix of slots × links "
            "(name it snr if there are several), or one vector per link, named U1R … RB"
        )
    label = chosen[0].name
    columns.refuse_power(label, name)
    table = table_in_array(chosen[0].read(), f"{name} ({label})", relays, in_file=True)
    position = labels.index(label)
    words = columns.words_in(label)
    link_columns = [
        column._replace(position=position, label=f"{label}(:,{column.position + 1})", words=words)
        for column in table.columns
    ]
    return table._replace(columns=link_columns, labels=labels)


def _could_be_table(variable: Variable) -> bool:
    """Return whether a MATLAB variable may be meant as the matrix of SNRs, even if unusable."""
    label = variable.name
    shape = variable.shape
    if len(shape) > 2 or (len(shape) == 2 and shape[0] > 1 and shape[1] > 2):
        return True
    is_named = bool(columns.SNR.search(label)) and not columns.link_in(label)
    return variable.size > 1 and (is_named or not variable.is_plain)


def _in_text(text: str, name: str, relays: int) -> LinkTable:
    """Read each link's SNRs or gains from CSV-like text, by header name or else by position."""
    delimiter = delimited.delimiter_of(text)
    head = delimited.head_of(text, delimiter, name)
    if any(count_links(cells) for _, cells in head):
        start, labels, named = _header(head, name)
    else:
        start, labels, named = _no_header(head, text, name)
    if start == len(head) < delimited.HEAD_ROWS:
        raise InputError(f"{name} has a header but no rows of numbers")
    positions = [column.position for column in named] or list(range(len(labels)))
    delimited.check_rows(text, len(positions), name)
    lines = [line for line, _ in head]
    body = Body(text, delimiter, name, lines[start - 1] if start else 0, len(labels))

    def name_cell(row: int, column: int) -> str:
        """Name a cell by its line and its link or column number, for a message."""
        return f"{body.where(row)}, column {named[column].link if named else column + 1}"

    values = as_matrix(_numbers(body, positions, name_cell), name)
    link_columns = named or columns.by_position(values, f"{name}, which has no header,", relays)
    unit = _declared_unit(text, lines[start] if start < len(head) else body.after, name)
    link_columns = [column._replace(unit=column.unit or unit) for column in link_columns]
    return LinkTable(values, link_columns, labels, name_cell)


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


def _numbers(body: Body, positions: list[int], name_cell: CellNamer) -> Array:
    """Parse the columns at `positions` into a matrix, or raise an error at the first bad cell."""
    unused = [position for position in range(body.width) if position not in positions]
    rows = body.rows(max(positions) + 1)
    numbers = array.array("d")
    decimal_marks: set[str] = set()
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        for (line, cells), other in itertools.product(block, unused):
            if TOTAL.fullmatch(cells[other]):
                raise InputError(f"{body.name}, line {line}: a {cells[other]!r} row is no data")
        chosen = [cells[i] for _, cells in block for i in positions]
        fault = delimited.append_numbers(numbers, chosen, decimal_marks)
        if fault:
            row, column = divmod(len(numbers), len(positions))
            raise InputError(f"{name_cell(row, column)}: {fault}")
    return np.frombuffer(numbers).reshape(-1, len(positions))


def _header(head: list[TextRow], name: str) -> tuple[int, list[str], list[Column]]:
    """Find the row of link names, such as U1R, at the top of a CSV text, and any row of units.

    Returns the index in `head` at which the numbers start, all labels, and the links' columns.
    """
    counts = [count_links(cells) for _, cells in head]
    if max(counts) == 1 and sum(count_links(cells[:1]) for _, cells in head) > 2:
        raise InputError(f"{name} has a row per link, so it looks transposed: give each a column")
    row = max(range(len(head)), key=lambda i: (counts[i], i))  # a title above may name links too
    line, labels = head[row]
    name = f"{name}, line {line}"
    named = columns.match_header(labels, name)
    if any(numbers_in(cells) >= len(named) for _, cells in head[:row]):
        raise InputError(f"{name}: the header comes after rows of numbers")
    below = head[row + 1][1] if row + 1 < len(head) else []
    if len(below) == len(labels) and all(
        columns.is_unit(below[column.position]) for column in named
    ):
        for column in named:
            labels[column.position] += f" {below[column.position]}"
        return row + 2, labels, columns.match_header(labels, name)
    return row + 1, labels, named


def _no_header(head: list[TextRow], text: str, name: str) -> tuple[int, list[str], list[Column]]:
    """Find where the numbers start in a text whose header, if any, names no links.

    Returns that index in `head`, a blank label for each column, and no link columns. A line that
    may be a header of other names raises `InputError`, since the columns could be in any order.
    """
    starts = (
        i for i, (_, cells) in enumerate(head) if numbers_in(cells[:1]) or numbers_in(cells) >= 2
    )
    start = next(starts, None)
    if start is None:
        seen = ""
        if head:
            last_line, last_cells = head[-1]
            seen = f", only such as {last_cells[:3]} in line {last_line}"
        raise InputError(f"{name} has no rows of numbers{seen}: give one column for each link")
    first_line, cells = head[start]
    width = max(width_of(cells) for _, cells in head[start : start + 5])
    # R and pandas may write one label fewer than columns: the index has none.
    wide = {number for number, cells in head[:start] if width_of(cells) >= width - 1}
    for number, line in enumerate(itertools.islice(lines_of(text), first_line - 1), 1):
        if columns.unit_declared_by(line):
            continue
        labels = labels_in(line)
        if number in wide or len(labels) == width or count_links(labels):
            columns.refuse_power(line, f"{name}, line {number}")
            raise InputError(
                f"{name}, line {number}: {line[:60]!r} is neither numbers nor a header of links, "
                f"and may name the {width} columns: remove it if it is a title, {NAME_THEM}"
            )
    if counted := delimited.counting_up(cells):
        raise InputError(
            f"{name}, line {first_line}: {counted[:3]} may be column numbers: {NAME_THEM}"
        )
    return start, [""] * width, []
