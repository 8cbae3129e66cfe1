"""MATLAB's files. A table is the file's vectors, or the fields of one struct."""

from __future__ import annotations

import math
import os
import struct
import zlib
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddclang.data.column import Column, Origin, from_series
from ddclang.data.files import epochs
from ddclang.data.files.headerless import numbered_headers
from ddclang.data.files.source import DataFile
from ddclang.data.table import RawTable, Score, choose_part
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, import_extra
from ddclang.flags import verbatim
from ddclang.options import DataOptions

# Reads a variable when it is needed, with text as strings. An object of MATLAB's own is None.
Variable = Callable[[], NDArray[Any] | None]
Variables = Mapping[str, Variable]

_LOOSE = "variables"  # the name of the table that is not in a struct
_HEADER_BYTES = 128
_COMPRESSED = 15  # the type of a compressed variable
_PIECE = 1 << 13
_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_ADVICE = (
    "Save a vector for each column. MATLAB's `table`, `categorical`, `string` and `datetime` "
    "cannot be read: use `writetable`. `--no-header` reads the columns of a matrix."
)


def read_mat(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    """Read the versions up to 7."""
    import scipy.io

    with source.open_seekable() as stream:
        _require_room(source, stream)
        stream.seek(0)
        saved = scipy.io.loadmat(stream)
    arrays = {name: value for name, value in saved.items() if not name.startswith("__")}
    tables = {_LOOSE: {name: partial(_plain, value) for name, value in arrays.items()}}
    for name, value in arrays.items():
        if type(value) is np.ndarray and value.dtype.names:
            tables[name] = {field: partial(_field, value[field]) for field in value.dtype.names}
    return _best_table(tables, source, options, score)


def _require_room(source: DataFile, stream: IO[bytes]) -> None:
    """Measure the compressed variables, which SciPy would unpack whatever their size."""
    header = stream.read(_HEADER_BYTES)
    byte_order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
    unpacked = 0
    while byte_order and len(tag := stream.read(8)) == 8:
        kind, size = struct.unpack(f"{byte_order}II", tag)
        if kind != _COMPRESSED:
            stream.seek(size, os.SEEK_CUR)
            continue
        inflater = zlib.decompressobj()
        while size and (piece := stream.read(min(size, _PIECE))):
            size -= len(piece)
            unpacked += len(inflater.decompress(piece))
            source.require_room(unpacked)


def _plain(value: Any) -> NDArray[Any] | None:
    if hasattr(value, "toarray") and min(value.shape) == 1:  # a sparse vector
        return np.asarray(value.toarray())
    if type(value) is not np.ndarray or value.dtype.kind not in "biufUO":
        return None
    return _cell_array(value, _plain) if value.dtype == object else value


def _field(elements: NDArray[Any]) -> NDArray[Any] | None:
    """Return the vector in a struct's field, or the field's value in each of several structs."""
    return _plain(elements.item() if elements.size == 1 else elements)


def _cell_array(
    cells: NDArray[Any], read: Callable[[Any], NDArray[Any] | None]
) -> NDArray[Any] | None:
    """Return a cell array in which each cell holds one value, or none."""
    values = np.full(cells.size, None, dtype=object)
    for k, cell in enumerate(cells.flat):
        content = read(cell)
        if content is None or content.size > 1:
            return None
        if content.size:
            values[k] = content.item()
    return values.reshape(cells.shape)


def read_hdf5_mat(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    """Read version 7.3."""
    h5py = import_extra("h5py", "formats", "Reading MATLAB's version 7.3 files")

    def own_names(group: Any) -> list[str]:
        links = {name: group.get(name, getlink=True) for name in group if name[0] != "#"}
        return [name for name, link in links.items() if isinstance(link, h5py.HardLink)]

    def read(path: str) -> NDArray[Any] | None:
        with source.open_seekable() as stream, h5py.File(stream, "r") as file:
            return _dataset(source, file[path])

    with source.open_seekable() as stream, h5py.File(stream, "r") as file:
        names = own_names(file)
        tables = {_LOOSE: {name: partial(read, name) for name in names}}
        for name in names:
            if isinstance(file[name], h5py.Group) and _class_of(file[name]) == "struct":
                fields = own_names(file[name])
                tables[name] = {field: partial(read, f"{name}/{field}") for field in fields}
    return _best_table(tables, source, options, score)


def _class_of(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _dataset(source: DataFile, item: Any) -> NDArray[Any] | None:
    # MATLAB never writes a data set that lies in other files, and none is followed.
    if not hasattr(item, "dtype") or item.external or item.is_virtual:
        return None
    if item.attrs.get("MATLAB_empty"):
        return np.empty(0)
    source.require_room(math.prod(item.shape) * item.dtype.itemsize)
    kind = _class_of(item)
    values = np.asarray(item[()]).T  # HDF5 has the dimensions in reverse
    if kind in _NUMERIC_CLASSES and values.dtype.kind in "biuf":
        return values
    if kind == "char":
        lines = np.atleast_2d(values).astype("<u2")
        return np.array([line.tobytes().decode("utf-16-le", "replace") for line in lines])
    if values.dtype == object and kind in ("cell", ""):  # a field of several structs has no class
        return _cell_array(values, partial(_referenced, source, item.file))
    return None


def _referenced(source: DataFile, file: Any, reference: Any) -> NDArray[Any] | None:
    item = file[reference]
    nested = getattr(item, "dtype", None) == np.dtype(object)
    return None if nested else _dataset(source, item)


def _best_table(
    tables: Mapping[str, Variables], source: DataFile, options: DataOptions, score: Score
) -> RawTable:
    if options.no_header and (matrices := _matrices(tables[_LOOSE])):
        tables = matrices
    scores = {name: score(variables) for name, variables in tables.items()}
    origin = Origin(source.name, options.decimal, epoch=epochs.MATLAB)
    name, in_struct = choose_part(
        scores, options.sheet, origin, "table" if options.no_header else "struct"
    )
    if name != _LOOSE:
        origin = in_struct
    variables = tables[name]
    headers = list(variables)

    def load(positions: Collection[int], _: list[Diagnostic]) -> dict[int, Column]:
        vectors = {k: _vector(variables[headers[k]], origin, headers[k]) for k in positions}
        longest = max(vectors, key=lambda k: len(vectors[k]))
        rows = np.arange(1, len(vectors[longest]) + 1)
        for k, vector in vectors.items():
            if len(vector) != len(rows):
                raise DataError(
                    f"{origin.name}: {verbatim(headers[k])} has {len(vector):,} values, but "
                    f"{verbatim(headers[longest])} has {len(rows):,}. Give each one for every row."
                )
        return {k: from_series(vectors[k], origin, headers[k], rows) for k in positions}

    return RawTable(origin.name, headers, load, _ADVICE)


def _matrices(variables: Variables) -> dict[str, Variables]:
    """Return each matrix as a table, with a row for each of its rows."""
    tables: dict[str, Variables] = {}
    for name, variable in variables.items():
        matrix = variable()
        if matrix is not None and matrix.ndim == 2 and min(matrix.shape) > 1:
            headers = numbered_headers(matrix.shape[1])
            tables[name] = {h: partial(np.take, matrix, k, 1) for k, h in enumerate(headers)}
    return tables


def _vector(variable: Variable, origin: Origin, header: str) -> pd.Series:
    values = variable()
    if values is None:
        raise DataError(
            f"{origin.name}: {verbatim(header)} is not a vector of numbers or text. {_ADVICE}"
        )
    if sum(size > 1 for size in values.shape) > 1:
        shape = " by ".join(map(str, values.shape))
        raise DataError(
            f"{origin.name}: {verbatim(header)} is a matrix, {shape}, and nothing says which way "
            f"its periods run. Save `{header}(:)`, with vectors of the ids and the periods."
        )
    native = values.astype(values.dtype.newbyteorder("="))
    return pd.Series(native.ravel()).infer_objects()
