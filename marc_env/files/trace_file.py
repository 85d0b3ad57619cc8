"""A trace file of any supported format, as checked linear SNRs."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.errors import InputError
from marc_env.files.columns import by_position, is_link, match_header, units_of
from marc_env.files.delimited import Table, read_delimited
from marc_env.files.text import decode, plain
from marc_env.traces import as_matrix, check_size, matrix_place, to_linear

# A file without a header that has more columns than this, and fewer rows, counts as transposed.
_WIDEST_SHORT = 17


def read_trace(path: Path, content: bytes, unit: str | None) -> NDArray[np.float64]:
    """The trace in `content`, which was read from `path`."""
    name, suffix = str(path), path.suffix.lower()
    if suffix == ".npy" or content.startswith(np.lib.format.MAGIC_PREFIX):
        values, columns, place = _read_npy(content, name)
    elif suffix == ".mat":
        values, columns, place = _read_mat(content, name)
    elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{name} is a workbook or an archive: save it as CSV, TSV, .npy or .mat")
    else:
        values, columns, place = read_delimited(plain(decode(content, name)), name, _WIDEST_SHORT)
    return to_linear(values, units_of(columns, unit, name), place)


def _matrix(source: Any, name: str) -> Table:
    values = as_matrix(source, name, _WIDEST_SHORT)
    return values, by_position(values.shape[1]), matrix_place(name, values)


def named_table(vectors: Mapping[str, Any], name: str) -> Table:
    """A trace kept as one vector per link."""
    labels = list(vectors)
    columns = match_header(labels, name)
    chosen = [
        np.atleast_1d(np.asarray(vectors[labels[column.place]]).squeeze()) for column in columns
    ]
    if any(vector.shape != (len(chosen[0]),) for vector in chosen):
        raise InputError(f"{name}: the links must be vectors of one length")
    values = as_matrix(np.stack(chosen, axis=1), name, widest_short=len(chosen))
    return values, columns, matrix_place(name, values)


def _read_npy(content: bytes, name: str) -> Table:
    try:
        stored = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # NumPy raises many kinds on a damaged header
        raise InputError(
            f"{name} is not a .npy file of plain numbers, and is never unpickled ({error})"
        ) from error
    if stored.dtype.names:
        return named_table({field: stored[field] for field in stored.dtype.names}, name)
    return _matrix(stored, name)


def _read_mat(content: bytes, name: str) -> Table:
    from scipy.io import loadmat, whosmat

    try:
        listed = whosmat(io.BytesIO(content))
        check_size(sum(math.prod(shape) for _, shape, _ in listed), name)
        stored = loadmat(io.BytesIO(content))
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(f"{name} is a MATLAB v7.3 file: save it with save(..., '-v7')") from error
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError(f"{name} is not a readable MATLAB file ({error})") from error
    variables = {key: value for key, value in stored.items() if not key.startswith("__")}
    for value in list(variables.values()):
        if value.dtype.names and value.size == 1:
            variables |= {field: value[field].item() for field in value.dtype.names}
    if sum(map(is_link, variables)) >= 2:
        return named_table(variables, name)
    matrices = [
        key
        for key, value in variables.items()
        if value.dtype.kind in "fiuc" and value.ndim == 2 and value.shape[1] >= 3
    ]
    for preferred in (lambda key: key.lower() in ("snr", "trace"), lambda k: len(variables[k]) > 1):
        matrices = list(filter(preferred, matrices)) or matrices
    if len(matrices) != 1:
        raise InputError(
            f"{name} holds {', '.join(variables) or 'nothing'}: give one matrix of slots × links "
            "(name it snr if there are several), or one vector per link, named U1R … RB"
        )
    return _matrix(variables[matrices[0]], f"{name} ({matrices[0]})")
