"""Traces kept as arrays: in memory, as data frames, and in .npy and .mat files."""

import io
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.errors import InputError
from marc_env.text import check_unpacked
from marc_env.traces import columns
from marc_env.traces.columns import Table
from marc_env.traces.matrix import as_matrix, check_size, matrix_place


def read_array(source: Any, name: str, relays: int, in_file: bool = False) -> Table:
    """An array or a data frame: by name if it has names, and otherwise by position."""
    keys = getattr(source, "columns", getattr(getattr(source, "dtype", None), "names", None))
    if keys is not None:
        if list(keys) != list(range(len(keys))):  # pandas numbers the columns that have no names
            labels = [" ".join(map(str, k)) if isinstance(k, tuple) else str(k) for k in keys]
            return _named(labels, [source[key] for key in keys], name)
        if columns.count_links([str(label) for label in getattr(source, "index", [])[:3]]):
            raise InputError(f"{name} has a row per link, so it looks transposed")
    values = as_matrix(source, name)
    found = columns.by_position(values, name, relays, in_file)
    return Table(values, found, [], matrix_place(name, [column.link for column in found]))


def _named(labels: Sequence[str], vectors: Sequence[Any], name: str) -> Table:
    found = columns.match_header(labels, name)
    chosen = [np.atleast_1d(np.asarray(vectors[column.place]).squeeze()) for column in found]
    if any(vector.shape != (len(chosen[0]),) for vector in chosen):
        raise InputError(f"{name}: the links must be vectors of one length")
    values = as_matrix(np.stack(chosen, axis=1), name)
    return Table(values, found, labels, matrix_place(name, [column.link for column in found]))


def read_npy(content: bytes, name: str, relays: int) -> Table:
    """A matrix or a structured array that `numpy.save` wrote."""
    return read_array(npy_array(content, name), name, relays, in_file=True)


def npy_array(content: bytes, name: str) -> NDArray[Any]:
    """The array in a .npy file."""
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # NumPy raises many kinds on a damaged header
        raise InputError(
            f"{name} is not a .npy file of plain numbers, and is never unpickled ({error})"
        ) from error


def read_mat(content: bytes, name: str, relays: int) -> Table:
    """A MATLAB file's vectors that are named for links, or else its one matrix."""
    variables = [(key.rpartition("/")[2], value) for key, value in mat_variables(content, name)]
    labels = [label for label, _ in variables]
    links = list(filter(None, map(columns.link_in, labels)))
    rivals = [(label, value) for label, value in variables if _could_be_trace(label, value)]
    if sum(not link.words for link in links) >= 2 or (links and not rivals):
        return _named(labels, [value for _, value in variables], name)
    chosen = [(k, v) for k, v in rivals if k.lower() in ("snr", "trace") and v.shape[0] > 1]
    if not chosen and len(links) < 2:
        chosen = rivals or variables
    if len(chosen) != 1 or chosen[0][1].ndim != 2 or chosen[0][1].shape[1] < 3:
        held = ", ".join(f"{key} ({'×'.join(map(str, value.shape))})" for key, value in variables)
        raise InputError(
            f"{name} holds {held or 'nothing'}: give one matrix of slots × links "
            "(name it snr if there are several), or one vector per link, named U1R … RB"
        )
    label, matrix = chosen[0]
    columns.refuse_power(label, name)
    table = read_array(matrix, f"{name} ({label})", relays, in_file=True)
    at = labels.index(label)
    taken = [c._replace(place=at, label=f"{label}(:,{c.place + 1})") for c in table.columns]
    return table._replace(columns=taken, labels=labels)


def _could_be_trace(label: str, value: Any) -> bool:
    """Whether a user may mean this variable, even if it cannot be played as it is."""
    if value.ndim > 2 or (value.ndim == 2 and value.shape[0] > 1 and value.shape[1] > 2):
        return True
    named = columns.SNR.search(label) and not columns.link_in(label) and value.size > 1
    return bool(named) or (value.dtype.kind in "OV" and value.size > 1)  # cells, struct arrays


def _unpacked_size(content: bytes) -> int:
    """The bytes in a MATLAB file's compressed variables. SciPy cannot see into a struct or cell."""
    order: Any = {b"IM": "little", b"MI": "big"}.get(content[126:128])
    start, total = 128, 0  # after the header, each variable begins with its type and its size
    while order and start < len(content):
        kind, size = (int.from_bytes(content[at : at + 4], order) for at in (start, start + 4))
        if kind == 15:  # miCOMPRESSED, which holds such a beginning again
            inner = zlib.decompressobj().decompress(content[start + 8 : start + 1024], 8)
            total += int.from_bytes(inner[4:], order)
        elif kind != 14:  # no miMATRIX either, so this is another version of the format
            break
        start += 8 + size
    return total


def mat_variables(content: bytes, name: str) -> list[tuple[str, Any]]:
    """Names and values, with a struct's fields in its place, each named as struct/field."""
    from scipy.io import loadmat, whosmat

    try:
        check_unpacked(_unpacked_size(content), name)
        listed = whosmat(io.BytesIO(content))
        check_size(sum(math.prod(shape) for _, shape, _ in listed), name)
        stored = loadmat(io.BytesIO(content))
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(
            f"{name} is a MATLAB v7.3 file: save it with save(..., '-v7'), or convert it with "
            "`marc trace`"
        ) from error
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError(f"{name} is not a readable MATLAB file ({error})") from error
    variables = [(key, value) for key, value in stored.items() if not key.startswith("__")]
    flat = []
    while variables:
        key, value = variables.pop(0)
        value = value if hasattr(value, "shape") else np.atleast_1d(value)  # an object's bytes
        if value.dtype.names and value.size == 1:
            variables += [(f"{key}/{field}", value[field].item()) for field in value.dtype.names]
        else:
            flat.append((key, value))
    return flat
