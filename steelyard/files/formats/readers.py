"""Choosing the reader for a file."""

from pathlib import Path

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.values import is_blank
from steelyard.files.formats.containers import is_zip, members, unpacked
from steelyard.files.formats.decoding import check_exists, reading
from steelyard.files.formats.repeated_headers import without_repeated_headers
from steelyard.files.formats.survey_exports import without_extra_headers
from steelyard.files.formats.typed_tables import read_database, read_parquet
from steelyard.files.table import Table, Wanted
from steelyard.schemas.sources import SampleSettings, SourceSettings

_SIGNATURES = {
    b"PAR1": "Parquet",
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
_WORKBOOK_ENDINGS = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "META-INF/manifest.xml"}
_LAYOUT = {"header_row", "skip_rows", "rows"}
# The settings that belong to some formats only.
_TAKES = {
    "text": {"encoding", "delimiter", *_LAYOUT},
    "zipped text": {"encoding", "delimiter", "table", *_LAYOUT},
    "spreadsheet": {"sheet", *_LAYOUT},
    "DuckDB": {"table"},
    **{package: {"encoding"} for package in ("SPSS", "Stata", "SAS", "SAS transport")},
}
TEXT_FORMATS = ("text", "zipped text")


def _format_by(start: bytes, name: Path) -> str:
    if start[8:12] == b"DUCK":
        return "DuckDB"
    signed = (form for signature, form in _SIGNATURES.items() if start.startswith(signature))
    return next(signed, _ENDINGS.get(name.suffix.lower(), "text"))


def format_of(path: Path) -> str:
    if is_zip(path):
        try:
            return "spreadsheet" if _WORKBOOK_PARTS & set(members(path)) else "zipped text"
        except SteelyardError:
            return "spreadsheet" if path.suffix.lower() in _WORKBOOK_ENDINGS else "zipped text"
    with path.open("rb") as file:
        return _format_by(file.read(16), path)


def _check_settings(settings: SourceSettings, form: str, origin: str) -> None:
    foreign = settings.given(*sorted(set().union(*_TAKES.values()) - _TAKES.get(form, set())))
    if isinstance(settings, SampleSettings) and settings.positions and form not in TEXT_FORMATS:
        foreign.append("positions")
    if foreign:
        raise SteelyardError(f"`{foreign[0]}` does not apply to {origin}, which is {form} data.")


def _check_holds_text(path: Path, member: str | None) -> None:
    """`format_of` sees only the outside of a compressed file."""
    start = next(unpacked(path, member, 512), b"")
    form = _format_by(start, Path(member or "")) + " data"
    if start.startswith(b"PK\x03\x04") or start[257:263] in (b"ustar\0", b"ustar "):
        form = "a workbook or an archive"
    if form != "text data":
        raise SteelyardError(f"{path.name} holds {form}, not text. Unpack it first.")


def _read_text(path: Path, settings: SourceSettings, wanted: Wanted) -> Table:
    from steelyard.files.formats.archives import choose_member
    from steelyard.files.formats.delimited import read_delimited
    from steelyard.files.formats.fixed_width import read_fixed_width

    member, notes = choose_member(path, settings, wanted)
    _check_holds_text(path, member)
    if isinstance(settings, SampleSettings) and settings.positions:
        table = read_fixed_width(path, member, settings, wanted)
    else:
        table = read_delimited(path, member, settings, wanted)
    table.notes[:0] = notes
    return table


def read_file(
    path: Path, role: str, wanted: Wanted, settings: SourceSettings | None = None
) -> Table:
    """A reader's library is loaded only when a file needs it."""
    check_exists(path, role)
    settings = settings or SourceSettings()
    with reading(path):
        _check_settings(settings, form := format_of(path), path.name)
        if form in TEXT_FORMATS:
            table = _read_text(path, settings, wanted)
        elif form == "spreadsheet":
            from steelyard.files.formats.workbooks import read_workbook

            table = read_workbook(path, settings, wanted)
        elif form == "Parquet":
            return without_extra_headers(read_parquet(path, wanted))
        elif form == "DuckDB":
            return without_extra_headers(read_database(path, settings.table, wanted))
        else:
            from steelyard.files.formats.statistical_packages import read_package

            return without_extra_headers(read_package(path, form, settings, wanted))
    # Controls may hold several tables, until their `where` has picked one.
    return _without_empty_rows(table if role == "controls" else without_repeated_headers(table))


def _without_empty_rows(table: Table) -> Table:
    empty = None
    for column in sorted(table.columns.values(), key=lambda column: column.null_count):
        empty = is_blank(column) if empty is None else empty & is_blank(column)
        if not empty.any():
            break
    if empty is None or len(table.columns) == 1:
        return table
    for name in table.cell_errors:
        empty = empty & ~table.has_error(name)
    if empty.any():
        table.notes.append(f"{table.origin}: rows with nothing in the columns used were skipped.")
    return table.keeping(~empty)
