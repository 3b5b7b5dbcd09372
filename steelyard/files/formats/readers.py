"""Choosing the reader for a file."""

from pathlib import Path

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.values import is_blank
from steelyard.files.formats.decoding import check_exists, reading
from steelyard.files.formats.typed_tables import read_database, read_parquet
from steelyard.files.table import Table, Wanted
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
            table = read_parquet(path, wanted)
        elif form == "DuckDB":
            table = read_database(path, settings.table, wanted)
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
