"""Tells a file's format from its content."""

from collections.abc import Collection
from pathlib import Path

from mmdew_worker.files.delimited import DelimitedTable
from mmdew_worker.files.inputs import Input
from mmdew_worker.files.jsonlines import JsonTable, is_json
from mmdew_worker.files.remarks import Remarks
from mmdew_worker.files.stored import PARQUET_MAGIC, ParquetTable
from mmdew_worker.files.table import Table
from mmdew_worker.settings import Settings


def open_table(file: Input, settings: Settings, wanted: Collection[str], remarks: Remarks, scratch: Path) -> Table:
    """`wanted` are names of columns, which help to find a header."""
    with file.open() as content:
        is_parquet = content.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC
    if is_parquet:
        return ParquetTable(file, scratch)
    if is_json(file, settings.encoding):
        return JsonTable(file, settings.encoding, remarks)
    return DelimitedTable(file, settings, wanted, remarks)
