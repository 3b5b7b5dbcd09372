"""From a sample's file to guesses about it."""

from pathlib import Path

import pyarrow as pa

from steelyard.errors import SteelyardError
from steelyard.files.formats.decoding import check_exists, reading
from steelyard.files.formats.readers import _format_of, read_file
from steelyard.files.table import Wanted
from steelyard.schemas.sources import SourceSettings
from steelyard.survey.template.guesses import Guesses, guess
from steelyard.survey.template.text_shapes import check_is_table, is_fixed_width
from steelyard.survey.template.variable_labels import read_variable_labels


def examine(path: Path, settings: SourceSettings) -> Guesses:
    check_exists(path, "sample")
    with reading(path):
        is_text = _format_of(path) == "text" and not settings.given("sheet", "table")
    if is_text and is_fixed_width(path, settings.encoding):
        return Guesses()
    try:
        table = read_file(path, "sample", Wanted(everything=True), settings)
    except (OverflowError, ValueError, pa.ArrowException) as error:
        # A run reads only the columns that it uses; here any column can trip a reader's library.
        raise SteelyardError(
            f"A column of {path.name} cannot be read ({error}). Export the file without it, or "
            "write the recipe by hand: a run reads only the columns that it uses."
        ) from None
    check_is_table(table)
    return guess(table, read_variable_labels(path, settings.encoding))
