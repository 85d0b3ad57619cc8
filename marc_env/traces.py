"""Traces in memory: checked, linear, read-only, and shared between the scenarios that use them."""

import hashlib
import os
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env import links
from marc_env.errors import InputError, LimitError, choice
from marc_env.files.columns import is_link, units_of
from marc_env.files.text import as_path, read_bytes

MAX_TRACE_VALUES = 100_000_000

_loaded: weakref.WeakValueDictionary[Any, NDArray[np.float64]] = weakref.WeakValueDictionary()


def digest(values: NDArray[Any]) -> str:
    """A fingerprint of a matrix's shape and contents."""
    content = hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()
    return f"{values.shape[0]}x{values.shape[1]}-{content[:32]}"


def load_trace(source: Any, unit: str | None = None) -> NDArray[np.float64]:
    """Linear SNRs, slots × links, from an array, a data frame, or a text, .npy or .mat file."""
    if unit is not None:
        unit = choice("trace_unit", str(unit).strip().lower(), ("db", "linear"))
    if isinstance(source, str | os.PathLike):
        from marc_env.files.trace_file import read_trace

        path = as_path(source)
        content = read_bytes(path, "trace")
        key = (hashlib.sha256(content).digest(), path.suffix, unit)
        trace = _loaded.get(key)
        if trace is None:
            trace = _loaded[key] = read_trace(path, content, unit)
        return trace
    labels = getattr(source, "columns", getattr(getattr(source, "dtype", None), "names", None))
    if labels is not None and any(is_link(str(label)) for label in labels):
        from marc_env.files.trace_file import named_table

        values, columns, place = named_table({str(key): source[key] for key in labels}, "trace")
        stated = any(column.unit for column in columns)
        return to_linear(
            values, units_of(columns, unit or (None if stated else "linear"), "trace"), place
        )
    values = as_matrix(source, "trace", widest_short=65)
    return to_linear(values, [unit or "linear"] * values.shape[1], matrix_place("trace", values))


def check_size(count: int, name: str) -> None:
    """Refuse a trace with more values than the limit."""
    if count > MAX_TRACE_VALUES:
        raise LimitError(f"{name} has more than {MAX_TRACE_VALUES:,} values, the limit of a trace")


def as_matrix(source: Any, name: str, widest_short: int) -> NDArray[Any]:
    """`source` as a real matrix of slots × links, with its columns taken by position.

    A matrix that would be valid either way round counts as transposed if it has more columns
    than rows and more than `widest_short` columns.
    """
    try:
        values = np.asarray(source)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths") from error
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} holds {values.dtype} values: give real SNRs, such as Γ·|h|²")
    if values.ndim != 2 or not values.size:
        raise InputError(f"{name} has the shape {values.shape}: give a matrix of slots × links")
    check_size(values.size, name)
    rows, columns = values.shape
    fits = links.is_link_count(columns)
    if links.is_link_count(rows) and columns > max(rows, widest_short if fits else 0):
        raise InputError(
            f"{name} has {rows} rows and {columns} columns, so it looks transposed: "
            "give one row per slot and one column per link (2M+1 of them)"
        )
    if not fits:
        raise InputError(
            f"{name} has {columns} columns: give 2M+1 of them (3, 5, 7, …), in the order "
            f"U1R … UMR, U1B … UMB, RB, for M up to {links.MAX_USERS} users"
        )
    return values


def matrix_place(name: str, values: NDArray[Any]) -> Callable[[int, int], str]:
    """Describes a cell of a matrix, counting rows from 1."""
    columns = links.link_names(values.shape[1] // 2)
    return lambda row, column: f"{name}, row {row + 1}, column {columns[column]}"


def to_linear(
    values: NDArray[Any], units: Sequence[str], place: Callable[[int, int], str]
) -> NDArray[np.float64]:
    """Convert each column from its unit and check it. Equal traces become one read-only array."""
    in_db = np.array([unit == "db" for unit in units])
    trace = np.array(values, dtype=np.float64, order="C")
    if in_db.any():
        for start in range(0, len(trace), 4096):  # in pieces that stay in the cache
            piece = trace[start : start + 4096]
            np.copyto(piece, links.from_db(piece), where=in_db)
    bad = ~((trace >= 0) & (trace <= links.MAX_SNR))
    if bad.any():
        row, column = divmod(int(bad.argmax()), trace.shape[1])
        value = values[row, column]
        if np.isnan(value):
            cause = "NaN is not an SNR; a missing link is 0, or -inf in dB"
        elif value < 0:
            cause = f"{value} is negative, which a linear SNR cannot be; is the trace in dB?"
        else:
            cause = f"{value} is above the largest SNR, {links.MAX_SNR:g} (150 dB)"
        raise InputError(f"{place(row, column)}: {cause}")
    trace.flags.writeable = False
    return _loaded.setdefault(digest(trace), trace)
