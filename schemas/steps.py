"""Recipe sections for the weighting steps."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from steelyard.schemas.model import Model, Text, Texts, as_list, present


class StepSettings(Model):
    kind: ClassVar[str]

    name: Text | None = None
    """The stage's name in all outputs. Default: the kind of step."""

    @property
    def suite(self) -> str:
        """The expectation suite of the gate that follows the step."""
        return self.kind


class ClassStepSettings(StepSettings):
    classes: Texts = ()
    """The columns whose crossing gives the classes. Default: one class."""

    @property
    def suite(self) -> str:
        return "classes"

    def category_columns(self) -> tuple[str, ...]:
        return self.classes


class EligibilitySettings(ClassStepSettings):
    kind = section = "eligibility"


class NonresponseSettings(ClassStepSettings):
    kind = section = "nonresponse"


class SubsampleSettings(StepSettings):
    kind = section = "subsample"

    selected: Text
    """The column that is 1 for the units drawn into the next phase, and 0 for the others."""
    strata: Texts = ()
    """The columns whose crossing gives that phase's strata. Default: one stratum."""
    method: Literal["reweighted", "double_expansion", "regression"] = "reweighted"
    auxiliaries: Texts = ()
    """For `regression`, numeric columns that are known for the whole of the earlier phase."""

    @model_validator(mode="after")
    def _keys_fit_the_method(self) -> Self:
        if self.method != "regression":
            self.refuse_keys("applies only to method regression", "auxiliaries")
        return self

    @property
    def suite(self) -> str:
        return "reweighting" if self.method == "reweighted" else "expansion"

    def category_columns(self) -> tuple[str, ...]:
        return (self.selected, *self.strata)

    def number_columns(self) -> tuple[str, ...]:
        return self.auxiliaries


class TotalSettings(Model):
    section = "totals"
    shorthand = "of"

    of: Text
    """The numeric column whose total is known."""
    by: Texts = ()
    """The columns for whose every crossing it is known. Default: the whole population."""


Margins = Annotated[tuple[Annotated[Texts, Field(min_length=1)], ...], BeforeValidator(as_list)]


class CalibrateSettings(StepSettings):
    kind = section = "calibrate"

    method: Literal["poststratify", "raking", "linear", "logit"]
    margins: Margins = ()
    """Each a column, or a list of columns to cross, with known counts."""
    totals: Annotated[tuple[TotalSettings, ...], BeforeValidator(as_list)] = ()
    """Numeric columns with known totals."""
    overall: bool = False
    """Also meet the population size: the control that fills in no category."""
    scale: Text | None = None
    """A column proportional to the model's variance; q is 1 over it."""
    bounds: tuple[float, float] | None = None
    """The least and greatest adjustment factor."""
    cluster: Texts = ()
    """The column, or columns, that identify a household whose units share one factor."""
    controls_cover: Literal["eligible", "frame"] = "eligible"
    """Whether the controls count eligible units only, or ineligible ones too."""
    spread_unknown: Text | None = None
    """A category whose control is shared among the others, and whose units get no weight."""

    @model_validator(mode="after")
    def _can_be_solved(self) -> Self:
        blocks = self.control_blocks()
        if not blocks:
            raise ValueError("give `margins`, `totals` or `overall: true`")
        if len({(frozenset(by), of) for by, of in blocks}) < len(blocks):
            raise ValueError("a margin or total is listed twice")
        if self.method == "poststratify" and (len(self.margins) > 1 or self.totals):
            raise ValueError(
                "poststratify takes one margin and no totals. Cross the columns, as in "
                "`margins: [[sex, age]]`, or use `raking` or `linear`"
            )
        if self.bounds and not 0 <= self.bounds[0] < self.bounds[1]:
            raise ValueError("`bounds` must be [lower, upper], with 0 <= lower < upper")
        if self.method == "logit" and not (self.bounds and self.bounds[0] < 1 < self.bounds[1]):
            raise ValueError("logit needs `bounds` on either side of 1, such as [0.5, 2]")
        return self

    @property
    def is_linear(self) -> bool:
        return self.method in ("linear", "poststratify") and not self.bounds

    def control_blocks(self) -> list[tuple[tuple[str, ...], str | None]]:
        """Each set of controls, as the columns it is crossed by and the column it sums."""
        counts = [*self.margins, *([()] if self.overall else [])]
        return [*((by, None) for by in counts), *((total.by, total.of) for total in self.totals)]

    def category_columns(self) -> tuple[str, ...]:
        return (*(column for by, _ in self.control_blocks() for column in by), *self.cluster)

    def number_columns(self) -> tuple[str, ...]:
        return present(*(total.of for total in self.totals), self.scale)


class StepEntry(Model):
    """One item of `steps`: a kind of step, and under it the settings."""

    section = "steps"

    name: Text | None = None
    eligibility: EligibilitySettings | None = None
    nonresponse: NonresponseSettings | None = None
    subsample: SubsampleSettings | None = None
    calibrate: CalibrateSettings | None = None

    @model_validator(mode="before")
    @classmethod
    def _empty_settings(cls, data: Any) -> Any:
        if isinstance(data, str):
            return {data: {}}
        if isinstance(data, dict):
            return {key: {} if value is None else value for key, value in data.items()}
        return data

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = [key for key in type(self).model_fields if key != "name"]
        if len(self.given(*kinds)) != 1:
            raise ValueError(f"each step is exactly one of {', '.join(kinds)}")
        if self.name and self.settings.name:
            raise ValueError("the step is named twice")
        return self

    @property
    def settings(self) -> StepSettings:
        return next(value for _, value in self if isinstance(value, StepSettings))
