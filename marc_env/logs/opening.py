"""Opening a log file: detecting its format, and reading it with the library for that format."""

import contextlib
import functools
import gzip
import importlib
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from marc_env.errors import InputError, LimitError
from marc_env.logs.layout import as_text, json_log, text_log
from marc_env.logs.log import Log, listed, look_up, warn
from marc_env.logs.options import DELIMITERS, ImportOptions, OpenQuestion, as_list
from marc_env.logs.variables import array_log
from marc_env.support.text import as_path, check_unpacked, decode, plain, read_bytes
from marc_env.traces.arrays import Variable, mat_variables, npy_variables
from marc_env.traces.delimited import HEAD_ROWS, NUMBER
from marc_env.traces.matrix import check_size
from marc_env.traces.tables import GZIP, HDF5, ZIP, plain_format

_MATLAB_HEADER = 512  # bytes that a v7.3 file has before its HDF5


def open_logs(files: Any, options: ImportOptions) -> list[Log]:
    """Open one log file or a list of them, and return a `Log` for each."""
    paths = [as_path(file) for file in as_list(files)]
    if not paths or len(set(map(os.path.realpath, paths))) < len(paths):
        raise InputError("give one log, or one for each link and none of them twice")
    return [_open_log(path, options) for path in paths]


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """Turn a `MemoryError` into a `LimitError`: a log within the limits may not fit in memory."""
    try:
        yield
    except MemoryError:
        raise LimitError("the log does not fit into this machine's memory: split it") from None


def _open_log(path: Path, options: ImportOptions) -> Log:
    """Open one file as a `Log`, detecting its format from its first bytes and its suffix."""
    content = read_bytes(path, "log")
    name = str(path)
    suffix = path.suffix.lower()
    if content.startswith(GZIP):
        content = _gunzipped(content, name)
        suffix = Path(path.stem).suffix.lower()
    if content.startswith(ZIP):
        return _zip_log(content, name, options)
    if content.startswith(HDF5) or content.startswith(HDF5, _MATLAB_HEADER):
        return array_log(_hdf5_variables(content, name), name, options)
    kind = plain_format(content, name, suffix)
    if kind == "text":
        if options.variable is not None:
            raise InputError(f"{name} is text, and has no --variable: choose with --columns")
        text = decode(content, name)
        if re.match(r'[\s[]*{\s*"', text):
            return json_log(text, name, options)
        log = text_log(plain(text), name, options, DELIMITERS.get(options.delimiter or ""))
        return log._replace(advice=". If the columns are split wrongly, give --delimiter")
    read = mat_variables if kind == "mat" else npy_variables
    return array_log(read(content, name), name, options)


@contextlib.contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """Turn a library's exception into an `InputError` that says the file is no readable `kind`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library raises many kinds on a damaged file
        raise InputError(f"{name} is not a readable {kind} ({error})") from error


def _gunzipped(content: bytes, name: str) -> bytes:
    """Decompress a gzip file, and stop with an error once it exceeds the size limit."""
    unpacked = io.BytesIO()
    with _reading(name, "gzip file"), gzip.open(io.BytesIO(content)) as stream:
        while piece := stream.read(2**24):
            unpacked.write(piece)
            check_unpacked(unpacked.tell(), name)
    return unpacked.getvalue()


def _import_optional(module: str, name: str) -> Any:
    """Import an optional dependency, or raise `InputError` that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"reading {name} needs {module}, of marc-env's extra `trace`: pip install {module}"
        ) from error


def _zip_log(content: bytes, name: str, options: ImportOptions) -> Log:
    """Open a zip archive, which must be an .xlsx workbook or an .npz file, as a `Log`."""
    with _reading(name, "workbook or .npz file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()), name)
        members = archive.namelist()
        arrays = {key[:-4]: archive.read(key) for key in members if key.endswith(".npy")}
    if "xl/workbook.xml" in members:
        return _sheet_log(content, name, options)
    if not arrays:
        raise InputError(f"{name} is an archive, but neither .xlsx nor .npz: unpack or convert it")
    variables: list[Variable] = []
    for key, stored in arrays.items():
        try:
            variables += npy_variables(stored, f"{name} ({key})", key)
        except InputError as error:  # such as pickled notes beside the measurements
            warn(f"{error}; it is left out")
    return array_log(variables, name, options)


def _sheet_log(content: bytes, name: str, options: ImportOptions) -> Log:
    """Open one sheet of an .xlsx workbook as a `Log`, by converting it to CSV text."""
    openpyxl = _import_optional("openpyxl", name)
    # openpyxl warns of every style and extension that it does not know.
    with _reading(name, "workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        title = _choose_sheet(book, name, options.variable)
        rows = []
        width = 0
        for row in book[title].values:
            rows.append(row)
            width = max(width, len(row))
            check_size(width * len(rows), name)
    used = [any(cell is not None for cell in row) for row in rows]
    if not (options.time or options.long):
        _warn_of_empty_rows(rows, used, name)
    padded = ([*row, *[None] * (width - len(row))] for row in rows)
    text = as_text(row if is_used else [] for row, is_used in zip(padded, used, strict=True))
    return text_log(text, f"{name} ({title})", options, ",")


def _choose_sheet(book: Any, name: str, wanted: str | None) -> str:
    """Return the title of the `wanted` sheet, or else of the only sheet that holds numbers."""
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state a wrong size
    titles = [sheet.title for sheet in book.worksheets if _has_numbers(sheet)]
    if wanted is None and len(titles) > 1:
        raise OpenQuestion(f"{name} has the sheets {listed(titles)}: give one as --variable")
    if not titles:
        raise InputError(f"{name} has no rows of numbers")
    position = look_up(wanted or titles[0], titles, name, "sheet")
    if position is None:
        raise InputError(f"{name} has no sheet {wanted!r}, only {listed(titles)}")
    return titles[position]


def _warn_of_empty_rows(rows: list[Any], used: list[bool], name: str) -> None:
    """Warn once if a sheet has empty rows amid its numbers, as they do not count as slots."""
    for i in range(1, len(rows) - 1):
        ends_a_gap = not used[i] and used[i + 1]
        if ends_a_gap and any(isinstance(cell, int | float) for cell in rows[i - 1]):
            warn(f"{name}: empty rows, such as row {i + 1}, are skipped and are not slots")
            return


def _has_numbers(sheet: Any) -> bool:
    """Return whether at least two of a sheet's first rows hold a number."""
    rows = itertools.islice(sheet.values, HEAD_ROWS)
    return sum(any(NUMBER.fullmatch(plain(str(cell))) for cell in row) for row in rows) > 1


def _hdf5_variables(content: bytes, name: str) -> list[Variable]:
    """List the datasets of an HDF5 or MATLAB v7.3 file as variables that are read on demand."""
    h5py = _import_optional("h5py", name)
    variables = []

    def read(dataset: Any, field: str | None) -> Any:
        """Read a dataset or one of its fields, restoring complex values and MATLAB's axes."""
        with _reading(name, "HDF5 file"):
            if dataset.dtype.kind == "S":  # one text may be of any length
                check_unpacked(dataset.nbytes, name)
            values = dataset[field] if field else dataset[()]
            if values.dtype.names:
                values = values["real"] + 1j * values["imag"]
            return values.T if "MATLAB_class" in dataset.attrs else values

    def visit(path: str, item: Any) -> None:
        """Append an HDF5 item to the list of variables, if the item is a readable dataset."""
        if not isinstance(item, h5py.Dataset) or not item.shape or path.startswith("#"):
            return  # MATLAB keeps the insides of cells and objects under #refs# and #subsystem#
        matlab_class = item.attrs.get("MATLAB_class")
        if item.external or item.is_virtual or matlab_class in (b"char", b"string", b"table"):
            return  # other files are never opened, and these classes hold no plain numbers
        shape = item.shape if matlab_class is None else item.shape[::-1]  # MATLAB reverses the axes
        if h5py.check_ref_dtype(item.dtype):  # a cell array, or a field of a struct array
            variables.append(Variable(path, item.shape[::-1], item.__array__, is_plain=False))
            return
        fields = item.dtype.names or ()
        if set(fields) in (set(), {"real", "imag"}):
            variables.append(Variable(path, shape, functools.partial(read, item, None)))
            return
        for field in fields:
            reader = functools.partial(read, item, field)
            variables.append(Variable(f"{path}/{field}", shape + item.dtype[field].shape, reader))

    with _reading(name, "HDF5 file"):
        h5py.File(io.BytesIO(content), "r").visititems(visit)
    return variables
