"""Logs kept as named arrays, as in .npz, .mat and HDF5 files."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from marc_env.errors import InputError, LimitError
from marc_env.logs.log import Log, look_up, warn
from marc_env.logs.options import OpenQuestion, Options
from marc_env.support import Array
from marc_env.traces.arrays import Variable, described
from marc_env.traces.matrix import check_size

MAX_COLUMNS = 100_000


def array_log(variables: Sequence[Variable], name: str, options: Options) -> Log:
    """The chosen matrix or vectors, and after them the file's other vectors of that length."""
    if options.header is not None:
        raise InputError(f"{name} holds arrays, so it has no line for --header")
    chosen = _choose([each for each in variables if each.size > 1], name, options.variable)
    matrix = None if chosen[0].is_vector else chosen[0]
    if matrix:
        name = f"{name} ({matrix.name})" if matrix.name else name
        axis = _slot_axis(matrix, name, options.slot_axis)
        rows, own = matrix.shape[axis], matrix.size // matrix.shape[axis]
        if own > MAX_COLUMNS:
            raise LimitError(f"{name} has {own:,} columns, above the limit of {MAX_COLUMNS:,}")
    else:
        rows, own = chosen[0].size, len(chosen)
    beside = [v for v in variables if v.is_vector and v.size == rows and v.is_plain]
    vectors = [each for each in beside if each not in chosen]
    if not matrix:
        vectors = chosen + vectors
    labels = [""] * (own if matrix else 0) + [each.name for each in vectors]
    first_vector = len(labels) - len(vectors)

    def read(places: Sequence[int], texts: Sequence[int] = ()) -> pd.DataFrame:
        check_size(rows * len(places), name)
        columns = {p: vectors[p - first_vector].read().ravel() for p in places if p >= first_vector}
        if matrix and min(places) < first_vector:
            check_size(matrix.size, name)
            flat = np.moveaxis(matrix.read(), axis, 0).reshape(rows, own)
            columns |= {place: flat[:, place] for place in places if place < first_vector}
        return pd.DataFrame({place: _native(values) for place, values in columns.items()})

    log = Log(name, labels, read, lambda row: f"{name}, row {row + 1}", own)
    if matrix and len(matrix.shape) > 2:
        return log._replace(origin=functools.partial(_indices, matrix, axis, ".mat" in name))
    return log


def _indices(matrix: Variable, axis: int, is_matlab: bool, place: int) -> str:
    """A column of an array with three or more axes, as MATLAB or else NumPy would write it."""
    others = np.unravel_index(place, matrix.shape[:axis] + matrix.shape[axis + 1 :])
    indices = [str(index + 1 if is_matlab else index) for index in others]
    inner = ",".join([*indices[:axis], ":", *indices[axis:]])
    subscript = f"({inner})" if is_matlab else f"[{inner}]"
    return f"{matrix.name}{subscript} of {matrix.dimensions}"


def _choose(variables: list[Variable], name: str, wanted: str | None) -> list[Variable]:
    """One matrix, or vectors of one length."""
    held = described(variables)
    if wanted is not None:
        wanted = wanted.strip("/")
        paths = [each.name for each in variables]
        members = [each for each in variables if each.name.startswith(f"{wanted}/")]
        place = None if members else look_up(wanted, paths, name, "variable")
        variables = members if place is None else [variables[place]]
    if not variables:
        raise InputError(
            f"{name} has no {repr(wanted) if wanted else 'measurements'}: it holds {held}"
        )
    if nested := [each for each in variables if not each.is_plain]:
        variables = [each for each in variables if each.is_plain]
        advice = (
            f"{name}: {described(nested[:1])} is a cell array or a struct array, or is sparse, and "
            "is not read: save its numbers as a matrix, as with cell2mat(c) or [s.field]"
        )
        if not variables:
            raise InputError(advice)
        if wanted is None:
            warn(advice)
    matrices = [each for each in variables if not each.is_vector]
    if len(matrices) > 1:
        raise OpenQuestion(f"{name} holds {held}: choose one with --variable")
    sizes = collections.Counter(each.size for each in variables)
    rows = max(sizes, key=lambda size: size * sizes[size])
    return matrices or [each for each in variables if each.size == rows]


def _slot_axis(matrix: Variable, name: str, given: int | None) -> int:
    """The axis along which time runs, from 0."""
    longest = int(np.argmax(matrix.shape))
    if given is None and longest:
        raise OpenQuestion(
            f"{name} has the shape {matrix.dimensions}, so it looks transposed: give --slot-axis "
            f"{longest + 1} if time runs along its longest axis, or else that axis, from 1"
        )
    if (given or 1) > len(matrix.shape):
        raise InputError(f"{name} has the shape {matrix.dimensions}, and no axis {given}")
    return (given or 1) - 1


def _native(values: Array) -> Any:
    """A vector as pandas takes it: in this machine's byte order, and with text for bytes."""
    if values.dtype.kind in "SOV":
        return [
            v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.tolist()
        ]
    if values.dtype.char in "eg":  # pandas cannot index by half or extended precision
        return values.astype(float)
    return values.astype(values.dtype.newbyteorder("="), copy=False)
