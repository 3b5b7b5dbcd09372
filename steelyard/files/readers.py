"""Choosing the reader for a file or a data frame."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from steelyard.errors import SteelyardError
from steelyard.files.decoding import check_exists, read_bytes, to_utf8
from steelyard.files.table import Choose, Table, choosing, whole


def read_file(path: Path, role: str, names: Sequence[str] | None) -> Table:
    """Load the named columns, or with no names all of them."""
    check_exists(path, role)
    choose = choosing(names, path.name)
    try:
        if path.suffix.lower() == ".parquet":
            return _read_parquet(path, choose)
        return _read_text(path, role, choose)
    except (pa.ArrowException, OSError) as error:
        raise SteelyardError(f"{path.name} cannot be read: {error}") from None


def _read_parquet(path: Path, choose: Choose) -> Table:
    with parquet.ParquetFile(path) as file:
        header = file.schema_arrow.names
        data = file.read([header[position] for position in choose(header)])
        columns = {name: whole(data[name]) for name in data.column_names}
        return Table(path.name, header, columns, file.metadata.num_rows)


def _read_text(path: Path, role: str, choose: Choose) -> Table:
    data = pa.py_buffer(to_utf8(read_bytes(path, role), path.name))
    parsing = csv.ParseOptions(newlines_in_values=True)
    header = csv.open_csv(pa.BufferReader(data), parse_options=parsing).schema.names
    names = [header[position] for position in choose(header)] or header[:1]
    as_text = csv.ConvertOptions(
        column_types=dict.fromkeys(names, pa.string()), include_columns=names
    )
    found = csv.read_csv(pa.BufferReader(data), parse_options=parsing, convert_options=as_text)
    return Table(path.name, header, {n: whole(found[n]) for n in names}, found.num_rows, 2)


def read_frame(frame: Any, role: str, names: Sequence[str] | None) -> Table:
    """From a pandas frame, or any table that speaks Arrow, such as a Polars frame."""
    origin = f"the {role}"
    if not isinstance(frame, pd.DataFrame):
        try:
            frame = pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype)
        except (TypeError, ValueError, pa.ArrowException):
            raise SteelyardError(
                f"`{role}` must be a DataFrame or a path, not {type(frame).__name__}."
            ) from None
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [str(column) for column in frame.columns]
    chosen = choosing(names, origin)(header)
    columns = {header[position]: from_series(frame.iloc[:, position]) for position in chosen}
    return Table(origin, header, columns, len(frame))


def from_series(series: pd.Series) -> pa.Array:
    try:
        return whole(pa.array(series, from_pandas=True))
    except (pa.ArrowException, OverflowError):
        return pa.array([None if pd.isna(value) else str(value) for value in series], pa.string())
