"""From a sample's file to guesses about it."""

import re
from pathlib import Path

import pyarrow as pa

from steelyard.errors import SteelyardError, listing
from steelyard.files.formats.archives import choose_member
from steelyard.files.formats.decoding import check_exists, first_text, reading
from steelyard.files.formats.readers import TEXT_FORMATS, format_of, read_file
from steelyard.files.formats.text_shapes import is_fixed_width
from steelyard.files.table import Table, Wanted
from steelyard.schemas.sources import SourceSettings
from steelyard.survey.template.guesses import Guesses, guess
from steelyard.survey.template.variable_labels import read_variable_labels

_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+")


def _has_positions(path: Path, settings: SourceSettings) -> bool:
    with reading(path):
        if format_of(path) not in TEXT_FORMATS or settings.sheet:
            return False
        member = choose_member(path, settings, Wanted())[0]
    if settings.table and member is None:
        return False
    return is_fixed_width(first_text(path, settings.encoding, member))


def _check_is_table(table: Table) -> None:
    numbers = [name for name in table.header if _NUMBER.fullmatch(name)]
    if len(numbers) == len(table.header) or any(re.search("[.,]", name) for name in numbers[:1]):
        raise SteelyardError(
            f"{table.origin} begins with values ({listing(table.header)}) where its columns' "
            "names should be. Add a first row that names them."
        )
    if len(table.header) == 1 and len(table.header[0].split()) > 2:
        raise SteelyardError(
            f"{table.origin} does not look like a sample: no comma, semicolon, tab or bar divides "
            "it into columns. Save it with one of those. If it is the layout of a fixed-width "
            "file, run `init` on that file, and copy the layout into the recipe's `positions`."
        )
    if not table.size:
        raise SteelyardError(f"{table.origin} has no rows of data.")


def examine(path: Path, settings: SourceSettings) -> Guesses:
    check_exists(path, "sample")
    if _has_positions(path, settings):
        return Guesses()
    try:
        table = read_file(path, "sample", Wanted(everything=True), settings)
    except (OverflowError, ValueError, pa.ArrowException) as error:
        # A run reads only the columns that it uses; here any column can trip a reader's library.
        raise SteelyardError(
            f"A column of {path.name} cannot be read ({error}). Export the file without it, or "
            "write the recipe by hand: a run reads only the columns that it uses."
        ) from None
    _check_is_table(table)
    return guess(table, read_variable_labels(path, settings.encoding))
