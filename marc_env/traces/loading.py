"""Loading a trace: checked, linear, read-only, and shared between the scenarios that use it."""

import hashlib
import logging
import os
import warnings
import weakref
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from marc_env.cell.links import MAX_RELAYS
from marc_env.errors import InputError, InputWarning, choice, whole
from marc_env.support import Array
from marc_env.support.text import as_path, read_bytes
from marc_env.traces.columns import refuse_power, relays_in, units_of
from marc_env.traces.matrix import doubts, is_loaded, to_linear
from marc_env.traces.tables import Table, table_in_array, table_in_file


class _Notes(NamedTuple):
    account: str
    doubts: list[str]
    relays: int


# A file's trace while it is in use, and how it was read.
_files: dict[Any, tuple[weakref.ref[NDArray[np.float64]], _Notes]] = {}


def load_trace(
    source: Any, unit: str | None = None, relays: int | None = None
) -> NDArray[np.float64]:
    """Linear SNRs, slots × links, from an array, a data frame, or a text, .npy or .mat file.

    Values that look like received power or lost packets raise an `InputWarning`. How a file was
    read goes to the `marc_env` logger, at the level INFO. Columns without names are those of
    one relay, unless `relays` is given.
    """
    return read_trace(source, unit, relays)[0]


def read_trace(source: Any, unit: str | None, relays: int | None) -> tuple[Array, int]:
    """As `load_trace`, with the number of relays that the columns are for."""
    if unit is not None:
        refuse_power(str(unit), "trace_unit")
        unit = choice("trace_unit", str(unit).strip().lower(), ("db", "linear"))
    expected = 1 if relays is None else whole("relays", relays, 1, MAX_RELAYS)
    if isinstance(source, str | os.PathLike):
        path = as_path(source)
        name = str(path)
        trace, (account, doubted, found) = _load_file(path, unit, expected)
        logging.getLogger("marc_env").info("%s: %s", name, account)
    else:
        name = "trace"
        table = table_in_array(source, name, expected)
        stated = any(column.unit for column in table.columns)
        units = units_of(table.columns, unit or (None if stated else "linear"), name)
        trace, found = to_linear(table.values, units, table.place), relays_in(table.columns)
        doubted = [] if is_loaded(source) else doubts(table.values, units, trace)
    if relays not in (None, found):
        raise InputError(f"the columns of {name} are for relays={found}, not {relays}")
    for doubt in doubted:
        warnings.warn(f"{name}: {doubt}", InputWarning, stacklevel=3)
    return trace, found


def _load_file(path: Path, unit: str | None, relays: int) -> tuple[Array, _Notes]:
    content = read_bytes(path, "trace")
    key = (hashlib.sha256(content).digest(), path.suffix, unit, relays)
    if (known := _files.get(key)) and (trace := known[0]()) is not None:
        return trace, known[1]
    table = table_in_file(content, str(path), path.suffix.lower(), relays)
    units = units_of(table.columns, unit, str(path))
    trace = to_linear(table.values, units, table.place)
    doubted = doubts(table.values, units, trace)
    notes = _Notes(_account(table, units), doubted, relays_in(table.columns))
    _files[key] = weakref.ref(trace, lambda _: _files.pop(key, None)), notes
    return trace, notes


def _account(table: Table, units: list[str]) -> str:
    """Which columns were taken for which links, in which unit, and which were left out."""
    taken: dict[str, list[str]] = {}
    for column, unit in zip(table.columns, units, strict=True):
        origin = repr(column.label.strip()) if column.label else f"column {column.place + 1}"
        text = column.link if column.label == column.link else f"{origin} as {column.link}"
        taken.setdefault("in dB" if unit == "db" else "linear", []).append(text)
    took = " and ".join(f"{', '.join(texts)} ({unit})" for unit, texts in taken.items())
    places = {column.place for column in table.columns}
    rest = [label.strip() for place, label in enumerate(table.labels) if place not in places]
    others = ", ".join(repr(label) if label else "an unnamed column" for label in rest)
    return f"took {took}; left out {others or 'nothing'}"
