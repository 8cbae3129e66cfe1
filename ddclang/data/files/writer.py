"""Writing a panel in the format that its file's extension names."""

from __future__ import annotations

import gzip
import io
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ddclang.errors import OptionError, import_extra, listing
from ddclang.runtime.files import replacing
from ddclang.text.csv_text import write_csv

_EXCEL_ROWS = 1_048_575
_EXCEL_COLUMNS = 16_384
_EXACT_DIGITS = 15  # what a spreadsheet keeps of a number, and a double surely does
_R_INTEGER = 2**31 - 1


def write_frame(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame, without its index, whole or not at all."""
    write = writer_for(path)
    with replacing(path) as scratch:
        write(frame, scratch)


def writer_for(path: str | os.PathLike[str]) -> Callable[[pd.DataFrame, Path], None]:
    """Return the function that writes this kind of file, or refuse its extension."""
    writers: dict[str, Callable[[pd.DataFrame, Path], None]] = {
        ".csv": partial(_text, sep=",", compress=False),
        ".tsv": partial(_text, sep="\t", compress=False),
        ".tsv.gz": partial(_text, sep="\t", compress=True),
        ".gz": partial(_text, sep=",", compress=True),
        ".parquet": _parquet,
        ".dta": _stata,
        ".xlsx": _excel,
        ".rds": _rds,
    }
    name = Path(path).name.lower()
    misnamed = name.endswith((".parquet.gz", ".dta.gz", ".xlsx.gz", ".rds.gz"))
    for extension, write in writers.items():
        if name.endswith(extension) and not misnamed:
            return write
    known = [".csv.gz" if extension == ".gz" else extension for extension in writers]
    raise OptionError(
        f"cannot write {path}: a data file's name must end in one of {listing(known)}."
    )


def _text(frame: pd.DataFrame, path: Path, sep: str, compress: bool) -> None:
    with path.open("wb") as file:
        # With no name or time in it, the same panel makes the same compressed file.
        stream = gzip.GzipFile("", "wb", 6, file, mtime=0) if compress else file
        with io.TextIOWrapper(stream, "utf-8", newline="") as text:
            write_csv(frame, text, sep)


def _parquet(frame: pd.DataFrame, path: Path) -> None:
    import_extra("pyarrow", "formats", "Writing Parquet")
    frame.to_parquet(path, index=False)


def _is_text(column: pd.Series) -> bool:
    return bool(column.dtype.kind in "OU")


def _long_integers_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep every digit of long ids in a format that has only doubles for them."""
    long = [name for name, column in frame.items() if _passes(column, 10**_EXACT_DIGITS - 1)]
    return frame.astype(dict.fromkeys(long, "string"))


def _passes(column: pd.Series, largest: int) -> bool:
    """Whether a column has integers beyond this size."""
    return column.dtype.kind in "iu" and not column.dropna().between(-largest, largest).all()


def _stata(frame: pd.DataFrame, path: Path) -> None:
    frame = _long_integers_as_text(frame)
    texts = {
        name: column.astype(object).where(column.notna(), "").astype(str)
        for name, column in frame.items()
        if _is_text(column)
    }
    with warnings.catch_warnings(action="error", category=pd.errors.InvalidColumnName):
        try:
            frame.assign(**texts).to_stata(path, write_index=False, version=118)
        except pd.errors.InvalidColumnName as error:
            names = [
                line.split("->")[0].strip() for line in str(error).splitlines() if "->" in line
            ]
            raise OptionError(
                f"Stata does not allow a column to be called {listing(names)}. "
                "Rename the variable, or write a .csv file."
            ) from None


def _excel(frame: pd.DataFrame, path: Path) -> None:
    openpyxl = import_extra("openpyxl", "formats", "Writing Excel files")
    if len(frame) > _EXCEL_ROWS or frame.shape[1] > _EXCEL_COLUMNS:
        raise OptionError(
            f"{len(frame):,} rows of {frame.shape[1]:,} columns do not fit in an Excel sheet. "
            "Write a .csv or .parquet file."
        )
    content = io.BytesIO()  # a zip file that fails half-way complains again when it is collected
    with pd.ExcelWriter(content, engine="openpyxl") as book:
        try:
            _long_integers_as_text(frame).to_excel(book, sheet_name="data", index=False)
        except openpyxl.utils.exceptions.IllegalCharacterError:
            raise OptionError(
                "Excel does not allow the control characters in some of this text. "
                "Write a .csv or .parquet file."
            ) from None
        for row in book.sheets["data"].iter_rows():
            for cell in row:
                _keep_exact(cell)
    path.write_bytes(content.getvalue())


def _keep_exact(cell: Any) -> None:
    if cell.data_type in ("f", "e"):  # text that looks like a formula or an error
        cell.data_type = "s"
        cell.quotePrefix = True  # it stays text when it is edited, too
    elif isinstance(cell.value, float):  # openpyxl writes 16 digits, and a double may need 17
        cell.value = repr(float(cell.value))
        cell.data_type = "n"


def _rds(frame: pd.DataFrame, path: Path) -> None:
    rdata = import_extra("rdata", "formats", "Writing R's .rds files")
    if not hasattr(rdata, "write_rds"):
        raise OptionError("Writing .rds files needs rdata 1.0 or later: `pip install -U rdata`.")
    # Text goes as plain strings, since rdata writes a factor's missing values wrongly.
    plain = _long_integers_as_text(frame).set_axis(pd.RangeIndex(1, len(frame) + 1))
    for name, column in plain.items():
        if _is_text(column):
            plain[name] = column.astype(object).where(column.notna(), None)
        elif _passes(column, _R_INTEGER):
            plain[name] = column.astype(float)
    rdata.write_rds(path, plain)
