"""Reading logs that are stored as named arrays, as in .npz, .mat and HDF5 files."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from marc_env.errors import InputError, LimitError
from marc_env.logs.log import Log, look_up, warn
from marc_env.logs.options import ImportOptions, OpenQuestion
from marc_env.support import Array
from marc_env.traces.arrays import Variable, described
from marc_env.traces.matrix import check_size

MAX_COLUMNS = 100_000


def array_log(variables: Sequence[Variable], name: str, options: ImportOptions) -> Log:
    """Make a measurement `Log` from the named arrays of a MATLAB, NumPy or HDF5 file.

    Its columns are the chosen matrix or vectors, then any other vector with one value for each row,
    such as the times.
    """
    if options.header is not None:
        raise InputError(f"{name} holds arrays, so it has no line for --header")
    arrays = [variable for variable in variables if variable.size > 1]
    chosen = _choose(arrays, name, options.variable)
    matrix = None if chosen[0].is_vector else chosen[0]
    if matrix:
        name = f"{name} ({matrix.name})" if matrix.name else name
        axis = _slot_axis(matrix, name, options.slot_axis)
        rows = matrix.shape[axis]
        width = matrix.size // rows
        if width > MAX_COLUMNS:
            raise LimitError(f"{name} has {width:,} columns, above the limit of {MAX_COLUMNS:,}")
        first_vector = width
        vectors = []
    else:
        rows = chosen[0].size
        width = len(chosen)
        first_vector = 0
        vectors = list(chosen)
    for variable in variables:
        fits = variable.is_vector and variable.size == rows and variable.is_plain
        if fits and variable not in chosen:
            vectors.append(variable)
    labels = [""] * first_vector + [vector.name for vector in vectors]

    def read(positions: Sequence[int], texts: Sequence[int] = ()) -> pd.DataFrame:
        """Return the columns at `positions` as a frame, reading only the arrays that hold them."""
        check_size(rows * len(positions), name)
        columns = {
            i: vectors[i - first_vector].read().ravel() for i in positions if i >= first_vector
        }
        if matrix and min(positions) < first_vector:
            check_size(matrix.size, name)
            flat = np.moveaxis(matrix.read(), axis, 0).reshape(rows, width)
            columns |= {i: flat[:, i] for i in positions if i < first_vector}
        return pd.DataFrame({i: _native(values) for i, values in columns.items()})

    log = Log(name, labels, read, lambda row: f"{name}, row {row + 1}", width)
    if matrix and len(matrix.shape) > 2:
        return log._replace(origin=functools.partial(_indices, matrix, axis, ".mat" in name))
    return log


def _indices(matrix: Variable, axis: int, is_matlab: bool, position: int) -> str:
    """Name a column of an array with 3+ axes by its subscript: H(:,1,2) in MATLAB, or H[:,0,1]."""
    others = np.unravel_index(position, matrix.shape[:axis] + matrix.shape[axis + 1 :])
    indices = [str(index + 1 if is_matlab else index) for index in others]
    inner = ",".join([*indices[:axis], ":", *indices[axis:]])
    subscript = f"({inner})" if is_matlab else f"[{inner}]"
    return f"{matrix.name}{subscript} of {matrix.dimensions}"


def _choose(variables: list[Variable], name: str, wanted: str | None) -> list[Variable]:
    """Choose the variables that hold the measurements: one matrix, or vectors of one length.

    `wanted` is the user's `--variable`, which names a variable, a struct or a group.
    """
    contents = described(variables)
    if wanted is not None:
        wanted = wanted.strip("/")
        paths = [variable.name for variable in variables]
        members = [variable for variable in variables if variable.name.startswith(f"{wanted}/")]
        position = None if members else look_up(wanted, paths, name, "variable")
        variables = members if position is None else [variables[position]]
    if not variables:
        raise InputError(
            f"{name} has no {repr(wanted) if wanted else 'measurements'}: it holds {contents}"
        )
    nested = [variable for variable in variables if not variable.is_plain]
    if nested:
        variables = [variable for variable in variables if variable.is_plain]
        advice = (
            f"{name}: {described(nested[:1])} is a cell array or a struct array, or is sparse, and "
            "is not read: save its numbers as a matrix, as with cell2mat(c) or [s.field]"
        )
        if not variables:
            raise InputError(advice)
        if wanted is None:
            warn(advice)
    matrices = [variable for variable in variables if not variable.is_vector]
    if len(matrices) > 1:
        raise OpenQuestion(f"{name} holds {contents}: choose one with --variable")
    sizes = collections.Counter(variable.size for variable in variables)
    rows = max(sizes, key=lambda size: size * sizes[size])
    return matrices or [variable for variable in variables if variable.size == rows]


def _slot_axis(matrix: Variable, name: str, requested: int | None) -> int:
    """Return the matrix's time axis, from 0. `requested` is `--slot-axis`, which counts from 1."""
    longest = int(np.argmax(matrix.shape))
    if requested is None and longest != 0:
        raise OpenQuestion(
            f"{name} has the shape {matrix.dimensions}, so it looks transposed: give --slot-axis "
            f"{longest + 1} if time runs along its longest axis, or else that axis, from 1"
        )
    axis = (requested or 1) - 1
    if axis >= len(matrix.shape):
        raise InputError(f"{name} has the shape {matrix.dimensions}, and no axis {requested}")
    return axis


def _native(values: Array) -> Any:
    """Convert a vector to a form that pandas takes: native byte order, and text for bytes."""
    if values.dtype.kind in "SOV":
        return [
            item.decode(errors="replace") if isinstance(item, bytes) else str(item)
            for item in values.tolist()
        ]
    if values.dtype.char in "eg":  # pandas cannot index by half or extended precision
        return values.astype(float)
    return values.astype(values.dtype.newbyteorder("="), copy=False)
