"""Opening a data file or frame as a table, whatever its format."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ddclang.data.column import Column, Origin, as_text, from_series
from ddclang.data.delimited import Opener, delimited_table
from ddclang.data.panel import DataOptions
from ddclang.data.spelling import fold
from ddclang.data.table import TITLE_ROWS, Score, Table, find_header, frame_table
from ddclang.errors import DataError, Error, OptionError, did_you_mean, import_extra, listing

_COMPRESSED: dict[tuple[bytes, ...], Callable[..., Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ",): lzma.open,
}


def open_table(source: Any, options: DataOptions, score: Score) -> Table:
    """Open a frame or a file. A file's first bytes, more than its name, tell its format."""
    if options.decimal not in (None, ".", ","):
        raise OptionError(f"`--decimal` takes `.` or `,`, not `{options.decimal}`.")
    if isinstance(source, pd.DataFrame):
        return frame_table(source, Origin("the data frame", options.decimal))
    if not isinstance(source, str | os.PathLike):
        raise DataError(
            f"the data must be a file's path or a pandas DataFrame, not `{type(source).__name__}`."
        )
    origin = Origin(os.fspath(source), options.decimal)
    with _reading(origin.name, "a data file"):
        path = _existing(origin.name)
        opener = _opener(path)
        with opener() as stream:
            start = stream.read(16)

    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"{origin.name} is an old or password-protected Excel file. "
            "Save it as a plain .xlsx or as CSV."
        )
    if start.startswith((b"RDX", b"RDA2\n", b"RDA3\n")):
        raise DataError(f"{origin.name} is an R workspace. Save the data frame with `saveRDS`.")
    read: Callable[[], Table]
    if start.startswith(b"PAR1\x15"):
        kind, read = "Parquet", partial(_parquet, opener, origin)
    elif start.startswith(b"PK\x03\x04"):
        kind, read = "an Excel workbook", partial(_excel, opener, origin, options.sheet, score)
    elif start.startswith(b"<stata_dta>") or start[1:3] in (b"\x01\x01", b"\x02\x01"):
        kind, read = "a Stata file", partial(_stata, opener, origin)
    elif start.startswith((b"X\n\0", b"A\n2\n", b"A\n3\n")):
        kind, read = "an R data frame", partial(_rds, opener, origin)
    else:
        kind, read = "text", partial(delimited_table, opener, origin.name, options, score)
    with _reading(origin.name, kind):
        table = read()

    def load(positions: Collection[int], notes: list[str]) -> dict[int, Column]:
        with _reading(origin.name, kind):
            return table.load(positions, notes)

    return replace(table, load=load)


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into a `DataError`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Error:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"cannot read {name}: {error.strerror}.") from None
        reason = str(error).strip().partition("\n")[0][:150] or type(error).__name__
        raise DataError(
            f"cannot read {name} as {kind} ({reason}). It may be damaged or cut short: "
            "save it again, or export it as CSV."
        ) from None


def _existing(name: str) -> Path:
    path = Path(name).expanduser()
    if path.is_dir():
        raise DataError(f"{name} is a folder. Give the data file's name.")
    if not path.exists():
        hint = did_you_mean(path.name, os.listdir(path.parent)) if path.parent.is_dir() else ""
        raise DataError(f"the data file {name} does not exist{f': {hint}' if hint else '.'}")
    return path


def _opener(path: Path) -> Opener:
    """Return a function that opens the file's content, decompressed, any number of times."""
    piped = None if path.is_file() else path.read_bytes()

    def raw() -> IO[bytes]:
        return path.open("rb") if piped is None else io.BytesIO(piped)

    with raw() as stream:
        start = stream.read(8)
    for marks, decompress in _COMPRESSED.items():
        if start.startswith(marks):
            return partial(lambda open_: open_(path if piped is None else raw()), decompress)
    return raw


def _from_one(frame: pd.DataFrame) -> Any:
    return np.arange(1, len(frame) + 1)


def _parquet(opener: Opener, origin: Origin) -> Table:
    parquet = import_extra("pyarrow.parquet", "formats", "Reading Parquet")
    with opener() as stream:
        headers = parquet.ParquetFile(stream).schema_arrow.names

    def load(positions: Collection[int], _: list[str]) -> dict[int, Column]:
        with opener() as stream:
            file = parquet.ParquetFile(stream)
            rows = np.arange(1, file.metadata.num_rows + 1)

            def series(header: str) -> pd.Series:
                cells = file.read([header], use_threads=False).column(0)
                if len(cells) != len(rows):
                    raise ValueError(f"`{header}` has {len(cells):,} of its {len(rows):,} rows")
                return cells.to_pandas(strings_to_categorical=True, integer_object_nulls=True)

            return {k: from_series(series(headers[k]), origin, headers[k], rows) for k in positions}

    return Table(origin.name, [as_text(header) for header in headers], load)


def _stata(opener: Opener, origin: Origin) -> Table:
    def reader(stream: IO[bytes]) -> Any:
        return pd.read_stata(stream, iterator=True, convert_categoricals=False)

    with opener() as stream, reader(stream) as file:
        headers = list(file.variable_labels())
        # pandas has no public way to tell which set of labels belongs to which column.
        set_names = dict(zip(headers, getattr(file, "_lbllist", headers), strict=True))
        sets = file.value_labels()
    labels = {
        header: {float(code): as_text(word) for code, word in sets.get(name, {}).items()}
        for header, name in set_names.items()
    }

    def load(positions: Collection[int], notes: list[str]) -> dict[int, Column]:
        with opener() as stream, reader(stream) as file:
            frame = file.read(columns=[headers[k] for k in positions])
        table = frame_table(frame, origin, _from_one(frame), labels)
        return dict(zip(positions, table.load(range(len(positions)), notes).values(), strict=True))

    return Table(origin.name, headers, load)


def _rds(opener: Opener, origin: Origin) -> Table:
    rdata = import_extra("rdata", "formats", "Reading R's .rds files")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(pd.array(days, dtype="Float64"), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(pd.array(seconds, dtype="Float64"), unit="s"),
    }
    with opener() as stream:
        parsed = rdata.parser.parse_data(stream.read(), extension=".rds")
    frame = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"{origin.name} does not hold a data frame. In R, save one with "
            "`saveRDS(as.data.frame(x), file)`."
        )
    return frame_table(frame, origin, _from_one(frame))


def _excel(opener: Opener, origin: Origin, chosen: str | int | None, score: Score) -> Table:
    import_extra("openpyxl", "formats", "Reading Excel files")
    with opener() as stream, pd.ExcelFile(stream, engine="openpyxl") as book:
        read = partial(book.parse, header=None, dtype=object, na_filter=False)
        names = book.sheet_names if chosen is None else [_sheet(book.sheet_names, chosen, origin)]
        found = {}
        for name in names:
            top = read(name, nrows=TITLE_ROWS).to_numpy()
            found[name] = find_header([[as_text(cell) for cell in row] for row in top], score)
        most = max(count for _, count in found.values())
        best = [name for name in names if found[name][1] == most]
        if most and len(best) > 1:
            raise DataError(
                f"{origin.name}: the sheets {listing(best)} could each be the data. "
                f'Choose one, as in `--sheet "{best[0]}"`.'
            )
        cells = read(best[0])
        if len(book.sheet_names) > 1:
            origin = replace(origin, name=f"{origin.name}, sheet `{best[0]}`")
    if cells.empty:
        raise DataError(f"{origin.name} is empty. It needs a header, and then the rows of data.")
    line = found[best[0]][0]
    frame = cells.iloc[line + 1 :].set_axis(list(cells.iloc[line]), axis=1)
    frame = frame.where(frame != "").infer_objects()
    return frame_table(frame, origin, _from_one(frame) + line + 1)


def _sheet(names: list[str], chosen: str | int, origin: Origin) -> str:
    known = {str(k): name for k, name in enumerate(names, 1)} | {fold(n): n for n in names}
    if fold(str(chosen)) not in known:
        raise OptionError(f"{origin.name} has no sheet `{chosen}`. It has {listing(names)}.")
    return known[fold(str(chosen))]
