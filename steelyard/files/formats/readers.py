"""Choosing the reader for a file or a data frame."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from steelyard.errors import SteelyardError, listing, suggestion
from steelyard.files.cleaning.values import from_series, is_blank
from steelyard.files.formats.decoding import check_exists, reading
from steelyard.files.table import Table, Wanted, check_rows, find_column, whole
from steelyard.schemas.sources import SampleSettings, SourceSettings

_SIGNATURES = {
    b"PAR1": "Parquet",
    b"PK\x03\x04": "spreadsheet",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*": "SAS transport",
}
_ENDINGS = {
    ".parquet": "Parquet",
    ".sav": "SPSS",
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
    ".duckdb": "DuckDB",
}
# The settings that belong to some formats only.
_TAKES = {
    "text": {"encoding", "delimiter", "header_row"},
    "spreadsheet": {"sheet", "header_row"},
    "DuckDB": {"table"},
    **{package: {"encoding"} for package in ("SPSS", "Stata", "SAS", "SAS transport")},
}


def _format_of(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(16)
    if start[8:12] == b"DUCK":
        return "DuckDB"
    signed = (form for signature, form in _SIGNATURES.items() if start.startswith(signature))
    return next(signed, _ENDINGS.get(path.suffix.lower(), "text"))


def _check_settings(settings: SourceSettings, form: str, origin: str) -> None:
    if foreign := settings.given(*sorted(set().union(*_TAKES.values()) - _TAKES.get(form, set()))):
        raise SteelyardError(f"`{foreign[0]}` does not apply to {origin}, which is {form} data.")


def read_file(
    path: Path, role: str, wanted: Wanted, settings: SourceSettings | None = None
) -> Table:
    """A reader's library is loaded only when a file needs it."""
    check_exists(path, role)
    settings = settings or SourceSettings()
    with reading(path):
        _check_settings(settings, form := _format_of(path), path.name)
        if isinstance(settings, SampleSettings) and settings.positions:
            from steelyard.files.formats.fixed_width import read_fixed_width

            if form != "text":
                raise SteelyardError(
                    f"`positions` does not apply to {path.name}, which is {form} data."
                )
            table = read_fixed_width(path, settings, wanted)
        elif form == "text":
            from steelyard.files.formats.delimited import read_delimited

            table = read_delimited(path, settings, wanted)
        elif form == "spreadsheet":
            from steelyard.files.formats.workbooks import read_workbook

            table = read_workbook(path, settings, wanted)
        elif form == "Parquet":
            table = _read_parquet(path, wanted)
        elif form == "DuckDB":
            table = _read_database(path, settings.table, wanted)
        else:
            from steelyard.files.formats.statistical_packages import read_package

            table = read_package(path, form, settings, wanted)
    return _without_empty_rows(table) if form in ("text", "spreadsheet") else table


def _without_empty_rows(table: Table) -> Table:
    empty = None
    for column in sorted(table.columns.values(), key=lambda column: column.null_count):
        empty = is_blank(column) if empty is None else empty & is_blank(column)
        if not empty.any():
            break
    if empty is None or not empty.any() or len(table.columns) == 1:
        return table
    table.notes.append(f"{table.origin}: rows with nothing in the columns used were skipped.")
    return table.keeping(~empty)


def _from_arrow(origin: str, header: list[str], data: pa.Table, size: int) -> Table:
    return Table(origin, header, {name: whole(data[name]) for name in data.column_names}, size)


def _read_parquet(path: Path, wanted: Wanted) -> Table:
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            header, size = file.schema_arrow.names, file.metadata.num_rows
            check_rows(size, path.name)
            data = file.read([header[position] for position in wanted.choose(header, path.name)])
    except pa.ArrowException:
        raise SteelyardError(
            f"{path.name} is damaged, unfinished, or not a Parquet file."
        ) from None
    return _from_arrow(path.name, header, data, size)


def _read_database(path: Path, table: str | None, wanted: Wanted) -> Table:
    import duckdb

    from steelyard.files.sql import connect, literal, quoted

    try:
        with connect() as database:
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
    return _from_arrow(path.name, header, data, size)


def read_frame(frame: Any, role: str, wanted: Wanted) -> Table:
    """From a pandas frame, or any table that speaks Arrow, such as a Polars frame."""
    origin = f"the {role}"
    if not isinstance(frame, pd.DataFrame):
        try:
            frame = pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype)
        except (TypeError, ValueError, pa.ArrowException):
            raise SteelyardError(
                f"`{role}` must be a DataFrame or a path, not {type(frame).__name__}."
            ) from None
    check_rows(len(frame), origin)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [str(column) for column in frame.columns]
    chosen = wanted.choose(header, origin)
    columns = {header[position]: from_series(frame.iloc[:, position]) for position in chosen}
    return Table(origin, header, columns, len(frame))
