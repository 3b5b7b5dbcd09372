"""The files of SPSS, Stata and SAS."""

from pathlib import Path
from typing import Any

import pyarrow as pa
import pyreadstat

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.values import from_series, label_of
from steelyard.files.table import Table, Wanted, check_rows
from steelyard.schemas.sources import SourceSettings

READERS = {
    "SPSS": pyreadstat.read_sav,
    "Stata": pyreadstat.read_dta,
    "SAS": pyreadstat.read_sas7bdat,
    "SAS transport": pyreadstat.read_xport,
}
_CARD = 80


def _code(value: Any, tags: list[str]) -> str:
    """Stata and SAS mark their special missing values by a letter, and write them .a."""
    return f".{value}" if value in tags else label_of(value).strip()


def read_package(path: Path, package: str, settings: SourceSettings, wanted: Wanted) -> Table:
    read, origin = READERS[package], path.name
    options: dict[str, Any] = {"encoding": settings.encoding}
    if package != "SAS transport":
        options["user_missing"] = True
    try:
        # A transport file does not say how many rows it has, but it is made of whole cards.
        if package == "SAS transport" and path.stat().st_size % _CARD:
            raise pyreadstat.ReadstatError
        about = read(str(path), metadataonly=True, **options)[1]
        header = list(about.column_names)
        check_rows(about.number_rows or 0, origin)
        names = [header[position] for position in wanted.choose(header, origin)] or header[:1]
        frame, about = read(str(path), usecols=names, **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError) as error:
        if isinstance(error, UnicodeDecodeError) or "encoding" in str(error):
            raise SteelyardError(
                f"The text in {origin} cannot be decoded. Give its `encoding`, such as cp1252."
            ) from None
        raise SteelyardError(
            f"{origin} is damaged, or is not a {package} file; get or export it again."
        ) from None
    table = Table(origin, header, {}, len(frame))
    for name in names:
        values, tags = frame[name], about.missing_user_values.get(name, [])
        if tags:
            table.columns[name] = pa.array(
                [None if v is None or v != v else _code(v, tags) for v in values], pa.string()
            )
        else:
            table.columns[name] = from_series(values)
        ranges = about.missing_ranges.get(name, [])
        found = values.dropna().unique().tolist() if ranges else []
        missing = [v for v in found if any(r["lo"] <= v <= r["hi"] for r in ranges)]
        if codes := [_code(value, tags) for value in (*tags, *missing)]:
            table.user_missing[name] = codes
        if labels := about.variable_value_labels.get(name):
            table.value_labels[name] = {_code(code, tags): text for code, text in labels.items()}
    return table
