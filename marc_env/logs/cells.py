"""Converting a log's cells to numbers. A cell that is empty or marked as lost becomes NaN."""

import array
import contextlib
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from marc_env.errors import InputError
from marc_env.logs.log import tidy
from marc_env.support import Array
from marc_env.traces.delimited import NUMBER, append_numbers

# What programs write in place of an empty cell.
EMPTY = ("", "nan", "NaN", "NAN", "-nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None")
COMPLEX = re.compile(rf"\(?(?:{NUMBER.pattern})?(?: ?[+-] ?)?(?:{NUMBER.pattern})[ij]\)?", re.I)


def to_numbers(column: pd.Series, missing: Sequence[str], where: Callable[[int], str]) -> Array:
    """Convert a column to real or complex numbers, with NaN for empty cells and `missing` markers.

    `where` names the cell at a label of the column's index, for error messages.
    """
    values = column.to_numpy()
    if values.dtype.kind not in "iufc":
        values = _parse(column, missing, where)
    lost = np.zeros(len(values), dtype=bool)
    for marker in missing:
        with contextlib.suppress(ValueError):
            lost |= values == float(tidy(marker).replace(",", "."))  # in the column's precision
    dtype = complex if values.dtype.kind == "c" else float
    return np.where(lost, np.nan, values.astype(dtype))


def _parse(column: pd.Series, missing: Sequence[str], where: Callable[[int], str]) -> Array:
    """Parse a column of texts as real or complex numbers, or name its first bad cell."""
    codes, distinct = pd.factorize(column.astype(str).where(column.notna(), ""))
    texts = [text.strip() if text.isascii() else tidy(text) for text in distinct.tolist()]
    gap_words = {*EMPTY, *missing}
    texts = ["nan" if text in gap_words else text for text in texts]
    numbers = array.array("d")
    fault = append_numbers(numbers, texts, set())
    if fault is None:
        return np.array(numbers)[codes]
    first_bad = len(numbers)
    if COMPLEX.fullmatch(texts[first_bad]):
        values = []
        with contextlib.suppress(ValueError):
            for text in texts:
                values.append(complex(re.sub(r"i(?=\)?$)", "j", text.replace(" ", ""))))
            return np.array(values)[codes]
        first_bad = len(values)
        fault = f"{texts[first_bad][:40]!r} is not a complex number"
    message = f"{where(column.index[np.argmax(codes == first_bad)])}: {fault}"
    if texts[first_bad].startswith("#") or not re.search(r"\d", texts[first_bad]):  # as in #DIV/0!
        message += "; if it marks a lost packet, name it with --missing"
    raise InputError(message)
