"""A table of placements: mean gains in dB, with a row for each. It is read as a trace is."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.cell.links import to_db
from marc_env.channels.placements import relays_placed_in
from marc_env.errors import InputError
from marc_env.support.text import as_path, read_bytes
from marc_env.traces.columns import relays_in
from marc_env.traces.tables import table_in_array, table_in_file


def read_gains(source: Any, relays: int | None, highest: float) -> tuple[NDArray[np.float64], int]:
    """A read-only copy of the table in a file or an array, and the relays that it is for.

    Values are in dB, unless a header says that they are linear. None may be above `highest`.
    """
    if isinstance(source, str | os.PathLike):
        path = as_path(source)
        name, content = str(path), read_bytes(path, "placements")
        table = table_in_file(content, name, path.suffix.lower(), relays or 1)
    else:
        name = "placements"
        table = table_in_array(source, name, relays_placed_in(source) or relays or 1)
    found = relays_in(table.columns)
    if relays not in (None, found):
        raise InputError(f"the columns of {name} are for relays={found}, not {relays}")

    gains = np.array(table.values, dtype=np.float64, order="C")
    linear = [column.unit == "linear" for column in table.columns]
    with np.errstate(invalid="ignore"):  # a negative gain is refused below
        gains[:, linear] = to_db(gains[:, linear])
    if (bad := ~(gains <= highest)).any():
        row, column = divmod(int(bad.argmax()), gains.shape[1])
        value = table.values[row, column]
        if np.isnan(value):
            cause = "NaN is not a gain; a missing link is -inf dB"
        elif value < 0 and linear[column]:
            cause = f"{value} is negative, which a linear gain cannot be"
        else:
            cause = f"{value} is above the largest gain at this snr_db, {highest:g} dB"
        raise InputError(f"{table.place(row, column)}: {cause}")
    gains.flags.writeable = False
    return gains, found
