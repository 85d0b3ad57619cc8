"""Reading the named arrays in .npy and .mat files."""

import io
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from marc_env.errors import InputError
from marc_env.support import Array
from marc_env.support.text import check_unpacked
from marc_env.traces.matrix import check_size


class Variable(NamedTuple):
    """A named array in a file, which `read()` loads. A field or a group's member is named a/b."""

    name: str
    shape: tuple[int, ...]
    read: Callable[[], Array]
    is_plain: bool = True  # unlike a cell array, a struct array or a sparse matrix

    @property
    def size(self) -> int:
        """The number of elements in the array."""
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        """Whether at most one axis of the array is longer than 1."""
        return self.size == max(self.shape, default=0)

    @property
    def dimensions(self) -> str:
        """The array's shape as text, such as 40×3."""
        return "×".join(map(str, self.shape))


def described(variables: Sequence[Variable]) -> str:
    """List the first 30 variables' names and shapes, for a message."""
    entries = [f"{variable.name} ({variable.dimensions})" for variable in variables[:30]]
    return ", ".join(entries) or "nothing"


def npy_variables(content: bytes, name: str, key: str = "") -> list[Variable]:
    """Return a .npy file's array as a variable named `key`, or a variable for each field."""
    return list(_fields(key, npy_array(content, name)))


def _fields(key: str, value: Array) -> Iterator[Variable]:
    """Yield a plain array as one variable, or a structured array as a variable for each field."""
    if not value.dtype.names:
        yield Variable(key, value.shape, lambda: value)
    for field in value.dtype.names or ():
        yield from _fields(f"{key}/{field}".lstrip("/"), value[field])


def npy_array(content: bytes, name: str) -> Array:
    """Read the array in a .npy file's bytes. Raise `InputError` for pickled objects."""
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # NumPy raises many kinds on a damaged header
        raise InputError(
            f"{name} is not a .npy file of plain numbers, and is never unpickled ({error})"
        ) from error


def _unpacked_size(content: bytes) -> int:
    """Return the bytes that a MATLAB file's compressed variables would take once unpacked.

    The sizes are read from the file itself, because SciPy cannot see into a struct or a cell.
    """
    byte_order: Any = {b"IM": "little", b"MI": "big"}.get(content[126:128])
    start = 128  # after the header, each variable begins with its type and its size
    total = 0
    while byte_order and start < len(content):
        kind = int.from_bytes(content[start : start + 4], byte_order)
        size = int.from_bytes(content[start + 4 : start + 8], byte_order)
        if kind == 15:  # miCOMPRESSED, which holds such a beginning again
            inner = zlib.decompressobj().decompress(content[start + 8 : start + 1024], 8)
            total += int.from_bytes(inner[4:], byte_order)
        elif kind != 14:  # no miMATRIX either, so this is another version of the format
            break
        start += 8 + size
    return total


def mat_variables(content: bytes, name: str) -> list[Variable]:
    """Read a MATLAB file's variables, then its structs' fields. Raise `InputError` for v7.3."""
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
    waiting = [(key, value) for key, value in stored.items() if not key.startswith("__")]
    variables = []
    while waiting:
        key, value = waiting.pop(0)
        value = value if hasattr(value, "shape") else np.atleast_1d(value)  # an object's bytes
        if value.dtype.names and value.size == 1:
            waiting += [(f"{key}/{field}", value[field].item()) for field in value.dtype.names]
        else:
            variables.append(_mat_variable(key, value))
    return variables


def _mat_variable(key: str, value: Any) -> Variable:
    """Wrap a MATLAB value as a `Variable`. A cell array of texts becomes a plain array."""
    if value.dtype == object and all(np.shape(item) in ((0,), (1,)) for item in value.flat):
        value = np.array(["".join(map(str, item)) for item in value.flat]).reshape(value.shape)
    is_plain = isinstance(value, np.ndarray) and not value.dtype.hasobject
    return Variable(key, value.shape, lambda: value, is_plain)
