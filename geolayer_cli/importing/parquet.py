"""A Parquet file, with the same face as a table of text."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.bulk.source import BATCH_ROWS
from geolayer.errors import InvalidInput
from geolayer.plumbing.textfile import reading
from geolayer_cli.importing.tables import Rows, composed


def is_parquet(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        return file.read(4) == b"PAR1" or path.suffix.lower() == ".parquet"


class ParquetTable:
    unit = "row"
    header_line = 0
    delimiter = ""

    def __init__(self, path: Path, verbatim: bool = False) -> None:
        self.path, self._verbatim = path, verbatim
        with self._open() as file:
            # pandas saves its row numbers as a column of this name, and in a CSV with no name.
            self._names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
            self.types = [_plain_type(file.schema_arrow.field(name).type) for name in self._names]
        self.header = [name.strip() for name in self._names]

    def batches(self, findings: Findings | None = None) -> Iterator[Rows]:
        rows_read = 0
        with self._open() as file:
            for batch in file.iter_batches(BATCH_ROWS, columns=self._names, use_threads=False):
                pairs = zip(batch.columns, self.types, strict=True)
                columns = [column.cast(plain, safe=False) for column, plain in pairs]
                if not self._verbatim:
                    columns = [composed(each) if each.type == pa.string() else each for each in columns]
                yield Rows(columns, rows_read + 1 + np.arange(len(batch)))
                rows_read += len(batch)

    @contextmanager
    def _open(self) -> Iterator[pa.parquet.ParquetFile]:
        from pyarrow import parquet  # slow to import, and most loads do without it

        try:
            with reading(self.path), self.path.open("rb") as raw:
                yield parquet.ParquetFile(raw)
        except (pa.ArrowException, KeyError) as error:
            raise InvalidInput(f"cannot read {self.path} as Parquet: {error}") from None


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """The nearest type that the store has."""
    if pa.types.is_dictionary(kind):
        return _plain_type(kind.value_type)
    if pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return pa.string()
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return pa.int64()
    return kind
