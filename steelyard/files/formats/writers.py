"""Writing tables in the formats that other programs read."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.values import is_text

_FORMULA = r"^([=+\-@\t\r])"
_SIGNED_NUMBER = r"^[+-]\d+(\.\d+)?$"
_MOST_IN_MEMORY = 200_000_000
_LONGEST_NAME = 32
_RESERVED = {
    *("all", "and", "by", "eq", "ge", "gt", "le", "lt", "ne", "not", "or", "to", "with"),
    *("byte", "double", "float", "if", "in", "int", "long", "using", "case", "class", "default"),
}


def _inert(text: pa.Array) -> pa.Array:
    """An apostrophe keeps a spreadsheet from taking text for a formula."""
    quoted = pc.replace_substring_regex(text, _FORMULA, r"'\1")
    return pc.if_else(pc.match_substring_regex(text, _SIGNED_NUMBER), text, quoted)


def _write_csv(path: Path, parts: Iterable[pa.Table]) -> None:
    with path.open("wb") as file:
        for number, part in enumerate(parts):
            columns = [_inert(column) if is_text(column) else column for column in part.columns]
            table = pa.table(columns, _inert(pa.array(part.column_names)).to_pylist())
            csv.write_csv(table, file, csv.WriteOptions(include_header=number == 0))


def _write_parquet(path: Path, parts: Iterable[pa.Table]) -> None:
    writer = None
    try:
        for part in parts:
            writer = writer or parquet.ParquetWriter(
                path,
                part.schema,
                compression="zstd",
                use_dictionary=False,
                write_statistics=False,
                use_byte_stream_split=[f.name for f in part.schema if pa.types.is_floating(f.type)],
            )
            writer.write_table(part)
            del part
    finally:
        if writer:
            writer.close()


def variable_names(names: Sequence[str]) -> list[str]:
    """Names that Stata and SPSS accept, and that stay distinct."""
    made: dict[str, str] = {}
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9_]", "_", name)[:_LONGEST_NAME]
        if not plain[0].isalpha() or plain.lower() in made or plain.lower() in _RESERVED:
            plain = f"v{len(made) + 1}_{plain}"[:_LONGEST_NAME]
        made[plain.lower()] = plain
    return list(made.values())


def _write_package(path: Path, parts: Iterable[pa.Table]) -> None:
    """These formats are written whole, and hold no whole number above 2**53."""
    gathered = []
    for part in parts:
        gathered.append(part)
        if sum(table.num_rows for table in gathered) * part.num_columns > _MOST_IN_MEMORY:
            raise SteelyardError(
                f"A Stata or SPSS file is limited to {_MOST_IN_MEMORY:,} values. Use "
                "`--format parquet`."
            )
    frame = pa.concat_tables(gathered).to_pandas()
    labels, frame.columns = list(frame.columns), variable_names(list(frame.columns))
    for name in frame.select_dtypes("integer"):
        frame[name] = frame[name].astype(float if frame[name].abs().max() < 2**53 else str)
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(exclude="number"), object))
    if path.suffix == ".dta":
        described = {name: label[:80] for name, label in zip(frame.columns, labels, strict=True)}
        frame.to_stata(path, write_index=False, version=118, variable_labels=described)
    else:
        import pyreadstat

        pyreadstat.write_sav(frame, str(path), column_labels=labels)


def write_table(path: Path, parts: Iterable[pa.Table]) -> None:
    """Write consecutive rows of one table, in the format that the path's ending names."""
    {".csv": _write_csv, ".parquet": _write_parquet}.get(path.suffix, _write_package)(path, parts)


def write_workbook(path: Path, sheets: Mapping[str, pd.DataFrame]) -> None:
    as_text = {"options": {"strings_to_formulas": False, "strings_to_urls": False}}
    with pd.ExcelWriter(path, engine="xlsxwriter", engine_kwargs=as_text) as workbook:
        for name, frame in sheets.items():
            sheet = workbook.book.add_worksheet(name)
            # Text in braces would otherwise become an array formula, whatever the options say.
            sheet.add_write_handler(str, lambda page, *cell: page.write_string(*cell))
            frame.to_excel(workbook, sheet_name=name, index=False, freeze_panes=(1, 0))
            sheet.autofit()
