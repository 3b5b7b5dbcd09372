"""Recipe sections that name a file, and say how to read it."""

import codecs
import os
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from steelyard.schemas.model import Model, Text, Texts, as_list
from steelyard.schemas.replicate_columns import ControlReplicateSettings


def _as_path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class SourceSettings(Model):
    """A file. Whatever is left out is worked out from the file itself, or asked for."""

    section = "a file's settings"
    shorthand = "file"

    file: Annotated[Text, BeforeValidator(_as_path)] | None = None
    """The path, relative to the recipe. `{cycle}`, `{year}` and `{month}` are filled in."""
    sheet: Text | None = None
    """The sheet of a workbook."""
    table: Text | None = None
    """The table of a DuckDB file."""
    header_row: Annotated[int, Field(ge=1)] | None = None
    """The row that holds the columns' names."""
    encoding: Text | None = None
    delimiter: Literal[",", ";", "|", "tab"] | None = None
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark. The other of the two separates thousands."""
    missing: Texts | dict[Text, Texts] = ()
    """Codes that mean no value: a list for all outcomes, or a list for each of some columns."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None and not isinstance(codecs.decode(b"\0\0\0\0", name), str):
                raise LookupError
        except (LookupError, ValueError, TypeError):
            raise ValueError(f"'{name}' is not an encoding, such as utf-8 or cp1250") from None
        return name


class ControlsSettings(SourceSettings):
    """A table of controls, and how to bring it to one row for each."""

    rename: dict[Text, Text] = {}
    """New names for columns. The third column may also be called column_3."""
    total: Text | None = None
    """The column of totals, with `{cycle}`, `{year}` and `{month}` filled in. Default: total."""
    across: Literal["cycle"] | dict[Text, Texts] | None = None
    """Periods across the columns; or a new column's name, and the columns that are its codes."""
    derive: dict[Text, Text] = {}
    where: Text | None = None
    """A DuckDB condition that the rows to keep must meet."""
    sum_by: Annotated[tuple[Texts, ...], BeforeValidator(as_list)] = ()
    """Margins, each a column or a list of columns, to sum the rows into."""
    no_totals: bool = False
    """The rows hold no totals, although one happens to equal the sum of others."""
    flags: bool = False
    """Letters after a number are flags, as in Eurostat's `78115 b`."""
    dates: Literal["dmy", "mdy"] | None = None
    """The order of day and month in a `cycle` column, where that is in doubt."""
    replicates: ControlReplicateSettings | None = None
    """For controls that another survey estimated: columns that go the way of `total`."""

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        if self.across:
            self.refuse_keys(
                "does not apply when the totals lie `across` the columns", "total", "replicates"
            )
        if isinstance(self.across, dict) and (
            len(self.across) != 1 or not all(self.across.values())
        ):
            raise ValueError("`across` takes one name with its columns, as in {sex: [men, women]}")
        if not self.sum_by:
            self.refuse_keys("applies only with `sum_by`", "no_totals")
        return self
