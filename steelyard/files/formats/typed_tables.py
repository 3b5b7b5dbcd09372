"""Tables whose columns come with their types: data frames, Parquet and DuckDB files."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from steelyard.errors import SteelyardError, listing, suggestion
from steelyard.files.cleaning.column_types import (
    from_enum,
    from_series,
    order_of,
    typed,
)
from steelyard.files.cleaning.values import is_ordered, plain
from steelyard.files.table import Table, Wanted, check_rows, find_column, whole


def _from_arrow(origin: str, header: list[str], data: pa.Table, size: int) -> Table:
    return Table(origin, header, {name: typed(data[name]) for name in data.column_names}, size)


def read_parquet(path: Path, wanted: Wanted) -> Table:
    # Importing this lets Arrow recognise pandas' periods, which are otherwise bare counts.
    import pandas.core.arrays.arrow.extension_types  # noqa: F401
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            header, size = file.schema_arrow.names, file.metadata.num_rows
            check_rows(size, path.name)
            data = file.read([header[position] for position in wanted.choose(header, path.name)])
            unlisted = _without_dictionaries(file.metadata)
    except pa.ArrowException:
        raise SteelyardError(
            f"{path.name} is damaged, unfinished, or not a Parquet file."
        ) from None
    table = _from_arrow(path.name, header, data, size)
    for name, column in table.columns.items():
        if name in unlisted and is_ordered(column):
            table.columns[name] = plain(column)
            table.notes.append(f"{path.name} was saved without the order of '{name}'.")
    return table


def _without_dictionaries(metadata: Any) -> set[str]:
    """Columns whose categories Arrow would list in the order of their first rows."""
    if not metadata.num_row_groups:
        return set()
    columns = map(metadata.row_group(0).column, range(metadata.num_columns))
    return {column.path_in_schema for column in columns if not column.has_dictionary_page}


def read_database(path: Path, table: str | None, wanted: Wanted) -> Table:
    import duckdb

    from steelyard.files.sql import connect, ignore_local_time, literal, quoted

    try:
        with connect() as database:
            ignore_local_time(database)
            database.execute(
                f"ATTACH {literal(path)} AS source (TYPE duckdb, READ_ONLY); USE source"
            )
            database.execute("SET enable_external_access = false")
            listed = "SELECT schema, name FROM (SHOW ALL TABLES) WHERE database = 'source'"
            found = database.execute(listed).fetchall()
            names = [name if schema == "main" else f"{schema}.{name}" for schema, name in found]
            position = None
            if table:
                position = find_column(table, names, path.name)
            elif len(names) == 1:
                position = 0
            if position is None:
                raise SteelyardError(
                    f"Give one of the tables of {path.name} as its `table`: "
                    f"{listing(names, limit=12) or 'it has none'}.{suggestion(table or '', names)}"
                )
            relation = database.sql(f"FROM {'.'.join(map(quoted, found[position]))}")
            header, size = relation.columns, len(relation)
            check_rows(size, path.name)
            chosen = [quoted(header[p]) for p in wanted.choose(header, path.name) or [0]]
            data = relation.project(", ".join(chosen)).to_arrow_table()
    except duckdb.Error as error:
        raise SteelyardError(f"{path.name} cannot be read: {str(error).splitlines()[0]}") from None
    read = _from_arrow(path.name, header, data, size)
    for name in (field.name for field in data.schema if pa.types.is_dictionary(field.type)):
        # An order that is alphabetical was not chosen.
        order = order_of(column := from_enum(whole(data[name])))
        if order != sorted(order):
            read.columns[name] = column
    return read


def _read_arrow(frame: Any, role: str, wanted: Wanted) -> Table:
    origin = f"the {role}"
    try:
        data = pa.table(frame)
    except (TypeError, ValueError, pa.ArrowException) as error:
        if hasattr(frame, "__arrow_c_stream__"):
            raise SteelyardError(
                f"A column of {origin} has a type that cannot be read ({error}). Make it text."
            ) from None
        raise SteelyardError(
            f"`{role}` must be a DataFrame or a path, not {type(frame).__name__}."
        ) from None
    check_rows(data.num_rows, origin)
    header = data.column_names
    return _from_arrow(origin, header, data.select(wanted.choose(header, origin)), data.num_rows)


def _read_pandas(frame: pd.DataFrame, role: str, wanted: Wanted) -> Table:
    origin = f"the {role}"
    check_rows(len(frame), origin)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [str(column) for column in frame.columns]
    chosen = wanted.choose(header, origin)
    columns = {header[position]: from_series(frame.iloc[:, position]) for position in chosen}
    return Table(origin, header, columns, len(frame))


def read_frame(frame: Any, role: str, wanted: Wanted) -> Table:
    """From a pandas frame, or any table that speaks Arrow, such as a Polars frame.

    Arrow shares the memory of numbers with the caller, who may change them while a result
    still has to read them. So they are copied.
    """
    read = _read_pandas if isinstance(frame, pd.DataFrame) else _read_arrow
    table = read(frame, role, wanted)
    for name, column in table.columns.items():
        if pa.types.is_primitive(column.type):
            table.columns[name] = pa.concat_arrays([column])
    return table
