"""Validation of SNR matrices, and their shared read-only copies."""

import hashlib
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from marc_env.cell import links
from marc_env.errors import InputError, LimitError
from marc_env.support import Array

MAX_TRACE_VALUES = 100_000_000
POWER = (
    "an SNR is received power over noise power, so subtract the noise floor from the levels, "
    "or convert the log with `marc trace`"
)

# What radios and loggers write for "no reading": the ends of a signed byte, and runs of nines.
MARKERS = (127, -127, -128, 99, -999)
_APART_DB = 10  # real readings have neighbours that are nearer than this

CellNamer = Callable[[int, int], str]  # describes the cell at a row and a column


class Wording(NamedTuple):
    """The phrases that differ between warnings on an SNR trace and on a table of mean gains."""

    row: str
    quantity: str
    cure_for_marks: str
    cure_for_weakness: str


TRACE_WORDING = Wording("slot", "an SNR", "fill the gaps with `marc trace`", POWER)

_loaded: weakref.WeakValueDictionary[str, NDArray[np.float64]] = weakref.WeakValueDictionary()


def digest(values: Array) -> str:
    """Return a text that identifies a matrix: its shape, and a hash of its contents."""
    content = hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()
    return f"{values.shape[0]}x{values.shape[1]}-{content[:32]}"


def check_size(count: int, name: str) -> None:
    """Raise `LimitError` if a trace or a log has more than `MAX_TRACE_VALUES` values."""
    if count > MAX_TRACE_VALUES:
        raise LimitError(f"{name} has more than {MAX_TRACE_VALUES:,} values, which is the limit")


def as_matrix(source: Any, name: str) -> Array:
    """Convert `source` to a real, non-empty 2-D array within the size limit, or raise an error."""
    try:
        values = np.asarray(source)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths") from error
    if values.dtype.kind not in "fiu":
        raise InputError(
            f"{name} holds {values.dtype} values: give real SNRs, such as Γ·|h|², or gains"
        )
    if values.ndim != 2 or not values.size:
        raise InputError(f"{name} has the shape {values.shape}: give a matrix of rows × links")
    check_size(values.size, name)
    return values


def matrix_place(name: str, link_names: Sequence[str]) -> CellNamer:
    """Return a function that describes a matrix entry by row and link, for error messages."""
    return lambda row, column: f"{name}, row {row + 1}, column {link_names[column]}"


def to_linear(values: Array, units: Sequence[str], place: CellNamer) -> NDArray[np.float64]:
    """Convert each column from its unit to linear SNR. Raise `InputError` for an invalid SNR.

    `place(row, column)` names a cell, for the error. The result is read-only, and equal traces
    share one array.
    """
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


def is_loaded(source: Any) -> bool:
    """Return whether `source` is an SNR array that was validated before, or a slice of one."""
    base = source.base if isinstance(source, np.ndarray) else None
    return any(trace is source or trace is base for trace in _loaded.values())


def doubts(values: Array, units: Sequence[str], snr: Array, wording: Wording) -> list[str]:
    """List warnings on values that look like lost-packet markers or are too weak to be SNRs.

    `values` are as written, in `units`, and `snr` holds the linear SNRs that they gave.
    """
    messages = []
    marked = np.zeros(values.shape, dtype=bool)
    for column, unit in enumerate(units):
        if unit == "db":
            marked[:, column] = likely_markers(values[:, column])
    if marked.any():
        row, column = divmod(int(marked.argmax()), snr.shape[1])
        messages.append(
            f"{values[row, column]:g} in {wording.row} {row + 1} probably marks a lost packet, "
            f"but is read as {wording.quantity} in dB (cells with such a mark: "
            f"{marked.sum():,}); write -inf for a missing link, or {wording.cure_for_marks}"
        )
    if weakness := too_weak(snr, marked):
        messages.append(f"{weakness}; {wording.cure_for_weakness}")
    return messages


def likely_markers(levels: Array) -> NDArray[np.bool_]:
    """Mark the levels in dB of one link that probably stand for a lost packet.

    Such a level is far from all others, and is either one of the usual `MARKERS` or repeated.
    """
    values, counts = np.unique(levels[np.isfinite(levels)].astype(np.float64), return_counts=True)
    is_usual = np.isin(values, MARKERS)
    is_near = np.diff(values, prepend=-np.inf, append=np.inf) < _APART_DB
    is_isolated = ~is_near[:-1] & ~is_near[1:]
    # A link that only ever takes a few levels is made up, and repeats them all.
    is_repeated = (counts >= 3) & is_isolated & (is_near.sum() >= 2)
    others = values[~is_usual]
    usual = [value for value in values[is_usual] if (np.abs(others - value) >= _APART_DB).all()]
    return np.isin(levels, [*values[is_repeated], *usual])


def too_weak(trace: NDArray[np.float64], ignored: NDArray[np.bool_] | None = None) -> str | None:
    """Return a warning if linear values are so low that they look like powers, not SNRs, or None.

    Entries marked in `ignored` are skipped.
    """
    step = len(trace) // 10_000 + 1  # so many rows settle a median
    sample = trace[::step]
    if ignored is not None:
        sample = np.where(ignored[::step], 0, sample)
    levels = [links.to_db(np.median(link[link > 0])) for link in sample.T if link.any()]
    # Radios report about −40 to −100 dBm, and a link below −20 dB carries under 0.015 bits.
    if levels and np.median(levels) < -40 and max(levels) < -20:
        return (
            f"even the best link is typically at {max(levels):.0f} dB, so the values look like "
            f"received power (dBm, RSSI) or path gains, not SNRs"
        )
    return None
