"""Loading a trace: checked, linear, read-only, and shared between the scenarios that use it."""

import hashlib
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.cell.links import MAX_RELAYS
from marc_env.errors import whole
from marc_env.support import Array
from marc_env.traces.matrix import TRACE_WORDING, doubts, is_loaded, to_linear
from marc_env.traces.reading import Notes, Source, checked_unit, open_source, read_table, tell
from marc_env.traces.tables import Table

# A file's trace while it is in use, its relays, and how it was read.
_files: dict[Any, tuple[weakref.ref[NDArray[np.float64]], int, Notes]] = {}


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
    unit = checked_unit(unit)
    if relays is not None:
        relays = whole("relays", relays, 1, MAX_RELAYS)
    opened = open_source(source, "trace")
    load = _load_once if opened.is_file else _load
    trace, found, notes = load(opened, unit, relays)
    tell(opened, notes)
    return trace, found


def _load(source: Source, unit: str | None, relays: int | None) -> tuple[Array, int, Notes]:
    def usual_unit(table: Table) -> str | None:
        """Take an array that states no unit for linear. A file must say."""
        if source.is_file or any(column.unit for column in table.columns):
            return None
        return "linear"

    table, units, found, notes = read_table(source, unit, relays, usual_unit)
    trace = to_linear(table.values, units, table.place)
    if is_loaded(source.content):  # its doubts were told when it was loaded
        return trace, found, Notes(notes.account, [])
    doubted = doubts(table.values, units, trace, TRACE_WORDING)
    return trace, found, Notes(notes.account, notes.doubts + doubted)


def _load_once(source: Source, unit: str | None, relays: int | None) -> tuple[Array, int, Notes]:
    """Load a file, unless a trace with the same bytes is still in use."""
    key = (hashlib.sha256(source.content).digest(), source.suffix, unit, relays)
    if known := _files.get(key):
        reference, found, notes = known
        trace = reference()
        if trace is not None:
            return trace, found, notes
    trace, found, notes = _load(source, unit, relays)
    _files[key] = weakref.ref(trace, lambda _: _files.pop(key, None)), found, notes
    return trace, found, notes
