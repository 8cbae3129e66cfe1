"""Parquet files."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from ddclang.data.column import Column, Origin, as_text, from_series
from ddclang.data.files.source import DataFile
from ddclang.data.table import RawTable, Score
from ddclang.diagnostics import Diagnostic
from ddclang.errors import import_extra
from ddclang.flags import verbatim
from ddclang.options import DataOptions


def read_parquet(source: DataFile, options: DataOptions, score: Score) -> RawTable:
    parquet = import_extra("pyarrow.parquet", "formats", "Reading Parquet")
    origin = Origin(source.name, options.decimal)
    with source.open_seekable() as stream:
        headers = parquet.ParquetFile(stream).schema_arrow.names

    def load(positions: Collection[int], _: list[Diagnostic]) -> dict[int, Column]:
        with source.open_seekable() as stream:
            file = parquet.ParquetFile(stream)
            source.require_room(file.metadata.num_rows * len(positions))
            rows = np.arange(1, file.metadata.num_rows + 1)

            def series(header: str) -> pd.Series:
                cells = file.read([header], use_threads=False).column(0)
                if len(cells) != len(rows):
                    raise ValueError(
                        f"{verbatim(header)} has {len(cells):,} of its {len(rows):,} rows"
                    )
                return cells.to_pandas(strings_to_categorical=True, integer_object_nulls=True)

            return {k: from_series(series(headers[k]), origin, headers[k], rows) for k in positions}

    return RawTable(origin.name, [as_text(header) for header in headers], load)
