"""Replicates that come as columns of a file: the sample's, or the controls'."""

import re
from functools import partial
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from steelyard.schemas.model import Fraction, Model, Number, Texts, as_list

NUMBERED = re.compile(r"\{n(?::0(\d))?\}")


def _as_scales(value: Any) -> Any:
    """A blank is left for `check_columns`, which can say what belongs there."""
    return () if value is None else as_list(value)


class ReplicateColumns(Model):
    count: Annotated[int, Field(ge=2, le=10**6)] | None = None
    """The number of replicates. Default: 500 for the bootstrap, 80 for sdr, the least for brr."""
    fay: Annotated[Number, Field(ge=0, lt=1)] | None = None
    """The factor of a PSU that would be left out; all moves shrink to match. Default: 0."""
    columns: Texts = ()
    """The supplied replicates' columns; or with `count` a pattern, such as rep_{n}."""
    scale: Annotated[tuple[Fraction, ...], BeforeValidator(_as_scales)] = ()
    """Their multiplier in the variance, such as 4/80: one for all, or one each."""

    def column_names(self) -> tuple[str, ...]:
        if self.count and self.columns:
            numbers = range(1, self.count + 1)
            return tuple(NUMBERED.sub(partial(_padded, n), self.columns[0]) for n in numbers)
        return self.columns

    def scales(self) -> tuple[float, ...]:
        """k_r for each column. Fay's ρ gives 1 / (R (1 - ρ)²)."""
        count = len(self.column_names())
        given = self.scale or (1 / (count * (1 - (self.fay or 0)) ** 2),)
        return given if len(given) == count else given * count

    def check_columns(self) -> None:
        if self.count and not (len(self.columns) == 1 and NUMBERED.search(self.columns[0])):
            raise ValueError("with `count`, `columns` is one pattern, such as rep_{n} or rep{n:03}")
        if len(self.column_names()) < 2:
            raise ValueError("give `columns`: a list, or a pattern such as rep_{n} with `count`")
        if self.fay is not None:
            self.refuse_keys("does not apply when `fay` gives the scale", "scale")
        elif not self.scale:
            count = len(self.column_names())
            raise ValueError(
                "give `scale`, the multiplier in the variance formula of the survey's "
                f"documentation: usually 4/{count} for successive differences, {count - 1}/{count} "
                f"for a jackknife, 1 for a paired one, and 1/{count} for BRR or a bootstrap. For "
                "Fay's method give `fay` instead, such as 0.5"
            )
        elif len(self.scale) not in (1, len(self.column_names())):
            raise ValueError(
                "give `scale`, the variance's multiplier, as one number or one each; or `fay`"
            )


class ControlReplicateSettings(ReplicateColumns):
    """The replicates of the survey that estimated the controls."""

    section = "the controls' replicates"

    @model_validator(mode="after")
    def _are_complete(self) -> Self:
        self.check_columns()
        return self


def _padded(number: int, place: re.Match[str]) -> str:
    return str(number).zfill(int(place[1] or 0))
