"""Recipe sections that describe how the sample was drawn and how it is replicated."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from steelyard.schemas.model import Model, Number, Text, Texts, present

LonelyPolicy = Literal["fail", "certainty", "collapse", "average", "centre"]
STATUSES = ("respondent", "nonrespondent", "ineligible", "unknown")


class DesignSettings(Model):
    section = "design"

    id: Text
    """The column that names each sampled unit."""
    strata: Texts = ()
    """The columns whose crossing gives the strata. Default: one stratum."""
    psu: Text | None = None
    """The primary sampling unit, nested in strata. Default: each unit."""
    weight: Text | None = None
    """The column of base weights."""
    probability: Texts = ()
    """The columns of selection probabilities, one for each stage."""
    frame_size: Text | None = None
    """The column with the number of PSUs in the stratum's frame."""
    fpc: Annotated[Number, Field(gt=0, le=1)] | None = None
    """One finite population correction, 1 - n/N, for all strata."""
    lonely_psu: LonelyPolicy = "fail"
    """What a stratum with one PSU adds to the variance."""

    @model_validator(mode="after")
    def _one_source_each(self) -> Self:
        if self.weight and self.probability:
            raise ValueError("give `weight` or `probability`, not both")
        if self.frame_size and self.fpc is not None:
            raise ValueError("give `frame_size` or `fpc`, not both")
        if not (self.weight or self.probability or self.frame_size):
            raise ValueError(
                "base weights need `weight`, `probability` or `frame_size`. To start from equal "
                "weights, add `derive: {one: 1}` and `weight: one`"
            )
        return self

    def category_columns(self) -> tuple[str, ...]:
        return present(self.id, *self.strata, self.psu)

    def number_columns(self) -> tuple[str, ...]:
        return present(self.weight, *self.probability, self.frame_size)


class StatusSettings(Model):
    section = "status"

    column: Text
    """The column of fieldwork outcomes."""
    respondent: Annotated[Texts, Field(min_length=1)]
    nonrespondent: Texts = ()
    ineligible: Texts = ()
    unknown: Texts = ()
    """Codes of units whose eligibility is not known."""

    def category_columns(self) -> tuple[str, ...]:
        return (self.column,)


# The keys that each method takes, beside `method` and `centre`.
_REPLICATE_KEYS = {
    "jackknife": {"fpc"},
    "grouped_jackknife": {"fpc", "group", "groups", "seed"},
    "bootstrap": {"fpc", "count", "seed"},
}


class ReplicateSettings(Model):
    section = "replicates"

    method: Literal["jackknife", "grouped_jackknife", "bootstrap"]
    count: Annotated[int, Field(ge=2)] | None = None
    """The number of replicates. Default for the bootstrap: 500."""
    seed: Annotated[int, Field(ge=0)] | None = None
    """Fixes the random draws. Default: 1."""
    group: Text | None = None
    """The column that puts PSUs into groups."""
    groups: Annotated[int, Field(ge=2)] | None = None
    """The number of groups to draw at random."""
    fpc: bool = True
    """False leaves the finite population correction out of the replicates."""
    centre: Literal["full", "mean"] = "full"
    """Deviations are taken from the full-sample estimate or from the replicates' mean."""

    @model_validator(mode="after")
    def _keys_fit_the_method(self) -> Self:
        foreign = set().union(*_REPLICATE_KEYS.values()) - _REPLICATE_KEYS[self.method]
        self.refuse_keys(f"does not apply to method {self.method}", *sorted(foreign))
        if self.method == "grouped_jackknife" and len(self.given("group", "groups")) != 1:
            raise ValueError("give either `group`, a column, or `groups`, a number to draw")
        if self.group:
            self.refuse_keys("does not apply when `group` gives the groups", "seed")
        return self

    def category_columns(self) -> tuple[str, ...]:
        return present(self.group)
