"""Reading a table of placements: mean gains in dB, with a row for each placement."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.cell.links import MAX_MEAN_SNR_DB, from_db, to_db
from marc_env.channels.placements import relays_placed_in
from marc_env.errors import InputError
from marc_env.support import Array
from marc_env.traces.columns import SNR
from marc_env.traces.matrix import Wording, doubts
from marc_env.traces.reading import (
    Notes,
    Reading,
    checked_unit,
    open_source,
    read_table,
    require_same_relays,
    tell,
)
from marc_env.traces.tables import LinkTable

# Gains that are never negative, and mostly below this, would all be about 0 dB.
_ABOUT_0_DB = 0.25
# Path losses are larger than this, and hardly any radio measures such an SNR.
_TOO_STRONG_DB = 60
_DECLARE = "give trace_unit (--trace-unit) 'db' or 'linear'"


def read_gains(
    source: Any, unit: str | None, relays: int | None, snr_db: float, known_row: Any = None
) -> tuple[NDArray[np.float64], int]:
    """Read a table of mean link gains, of which each episode draws a row, and warn of oddities.

    Args:
        source: the file or the array.
        unit: "db" or "linear". Without it or a header that says, the table is in dB.
        relays: how many relays the columns are for, if that is known.
        snr_db: the transmit SNR, which turns a gain into a mean SNR.
        known_row: the first row of a table that a scenario has read before, such as a training
            run's saved copy. If the source begins with it, it is in dB, and its warnings are not
            repeated.

    Returns:
        A read-only copy in dB, rows × links, and the number of relays.
    """
    unit = checked_unit(unit)
    opened = open_source(source, "placements")
    if placed_relays := relays_placed_in(source):
        require_same_relays(opened, placed_relays, relays)
    reading = read_table(opened, unit, placed_relays or relays, _default_unit)
    table = reading.table
    is_known = np.array_equal(table.values[0], known_row)
    is_declared = unit is not None or any(column.unit for column in table.columns)
    may_be_linear = not (is_known or is_declared) and _is_never_negative(table.values)
    if may_be_linear:
        _check_not_linear(table.values, opened.name)

    gains = _in_db(reading, MAX_MEAN_SNR_DB - snr_db)
    messages = []
    if not is_known:
        messages = reading.notes.doubts + _warnings(reading, gains, snr_db, may_be_linear)
    tell(opened, Notes(reading.notes.account, messages))
    return gains, reading.relays


def _default_unit(table: LinkTable) -> str | None:
    """Return the default unit of unlabelled gains: "db", or None if any column is linear."""
    if any(column.unit == "linear" for column in table.columns):
        return None
    return "db"


def _is_never_negative(values: Array) -> bool:
    """Return whether no value is below 0 and some are above, which is rare for gains in dB."""
    return bool(values.min() >= 0 and values.max() > 0)


def _check_not_linear(values: Array, name: str) -> None:
    """Raise `InputError` if gains without a unit are so small that they look linear, not dB."""
    typical = np.median(values[values > 0])
    if typical < _ABOUT_0_DB:
        raise InputError(
            f"{name} does not state its unit, and values such as {typical:.2g} look like linear "
            f"gains, not dB: {_DECLARE}"
        )


def _in_db(reading: Reading, highest: float) -> NDArray[np.float64]:
    """Return the gains in dB. Raise `InputError` for one that is invalid or above `highest`."""
    table = reading.table
    gains = np.array(table.values, dtype=np.float64, order="C")
    linear = [unit == "linear" for unit in reading.units]
    with np.errstate(invalid="ignore"):  # a negative gain raises below
        gains[:, linear] = to_db(gains[:, linear])
    bad = ~(gains <= highest)
    if bad.any():
        row, column = divmod(int(bad.argmax()), gains.shape[1])
        value = table.values[row, column]
        if np.isnan(value):
            cause = "NaN is not a gain; a missing link is -inf dB"
        elif value < 0 and linear[column]:
            cause = f"{value} is negative, which a linear gain cannot be; is the table in dB?"
        else:
            cause = f"{value} is above the largest gain at this snr_db, {highest:g} dB"
        raise InputError(f"{table.name_cell(row, column)}: {cause}")
    gains.flags.writeable = False
    return gains


def _warnings(reading: Reading, gains: Array, snr_db: float, may_be_linear: bool) -> list[str]:
    """List warnings on gains that look like lost packets, powers, losses, SNRs or linear values."""
    table = reading.table
    wording = Wording(
        row="row",
        quantity="a gain",
        cure_for_marks="leave the row out",
        cure_for_weakness=(
            f"a mean SNR is a gain plus snr_db, now {snr_db:g}, so set snr_db (--snr-db) to the "
            "transmit power over the noise power, in dB"
        ),
    )
    messages = doubts(table.values, reading.units, from_db(gains + snr_db), wording)
    if _is_never_negative(gains) and np.median(gains) + snr_db > _TOO_STRONG_DB:
        messages.append(
            f"gains of typically +{np.median(gains):.0f} dB look like path losses: if they are, "
            "change their sign"
        )
    elif may_be_linear:
        messages.append(
            f"no value is negative, so they may be linear, but are read as dB: {_DECLARE}"
        )
    label = table.columns[0].label
    if table.names_links and SNR.search(label) and snr_db != 0:
        messages.append(
            f"{label.strip()!r} speaks of an SNR, but is read as a gain, to which snr_db="
            f"{snr_db:g} is added: for a table of mean SNRs, set snr_db (--snr-db) to 0"
        )
    return messages
