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
from marc_env.traces.tables import LinkTable

# A file's trace while it is in use, its relays, and how it was read.
_files: dict[Any, tuple[weakref.ref[NDArray[np.float64]], int, Notes]] = {}


def load_trace(
    source: Any, unit: str | None = None, relays: int | None = None
) -> NDArray[np.float64]:
    """Load a trace of SNRs from an array, a data frame, or a text, .npy or .mat file.

    Values that look like received power or lost packets raise an `InputWarning`. How a file was
    read goes to the `marc_env` logger, at the level INFO.

    Args:
        source: the path or the array, with a row for each slot and a column for each link. Columns
            are matched by names such as U1R, or else taken in link order.
        unit: "db" or "linear". It may be left out if the header states it. An array that states no
            unit is linear.
        relays: how many relays the columns are for. Without it, columns that have no names are
            those of one relay.

    Returns:
        The linear SNRs as a read-only array, slots × links.

    Examples:
        >>> load_trace([[10, 0, 20], [0, -10, 10]], unit="db").round(3).tolist()
        [[10.0, 1.0, 100.0], [1.0, 0.1, 10.0]]
    """
    trace, _ = read_trace(source, unit, relays)
    return trace


def read_trace(source: Any, unit: str | None, relays: int | None) -> tuple[Array, int]:
    """Load a trace as `load_trace` does, and return it with the number of relays that it is for."""
    unit = checked_unit(unit)
    if relays is not None:
        relays = whole("relays", relays, 1, MAX_RELAYS)
    opened = open_source(source, "trace")
    load = _load_once if opened.is_file else _load
    trace, trace_relays, notes = load(opened, unit, relays)
    tell(opened, notes)
    return trace, trace_relays


def _load(source: Source, unit: str | None, relays: int | None) -> tuple[Array, int, Notes]:
    """Read a file or an array. Return the linear trace, its relay count, and notes for the user."""

    def usual_unit(table: LinkTable) -> str | None:
        """Return the SNRs' default unit: "linear" for an array that states none, or else None."""
        if source.is_file or any(column.unit for column in table.columns):
            return None
        return "linear"

    table, units, trace_relays, notes = read_table(source, unit, relays, usual_unit)
    trace = to_linear(table.values, units, table.name_cell)
    if is_loaded(source.content):  # it was warned of when it was first loaded
        return trace, trace_relays, Notes(notes.account, [])
    value_doubts = doubts(table.values, units, trace, TRACE_WORDING)
    return trace, trace_relays, Notes(notes.account, notes.doubts + value_doubts)


def _load_once(source: Source, unit: str | None, relays: int | None) -> tuple[Array, int, Notes]:
    """Load a trace file, or reuse the trace of a file with the same bytes that is still in use."""
    key = (hashlib.sha256(source.content).digest(), source.suffix, unit, relays)
    if cached := _files.get(key):
        reference, trace_relays, notes = cached
        trace = reference()
        if trace is not None:
            return trace, trace_relays, notes
    trace, trace_relays, notes = _load(source, unit, relays)
    _files[key] = weakref.ref(trace, lambda _: _files.pop(key, None)), trace_relays, notes
    return trace, trace_relays, notes
