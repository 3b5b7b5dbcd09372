"""Recipe sections for the weighting steps."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from steelyard.schemas.model import Model, Number, Positive, Text, Texts, as_list, present
from steelyard.schemas.sample_design import StatusSettings

Margins = Annotated[tuple[Annotated[Texts, Field(min_length=1)], ...], BeforeValidator(as_list)]


class StepSettings(Model):
    kind: ClassVar[str]

    name: Text | None = None
    """The stage's name in all outputs. Default: the kind of step."""

    @property
    def suite(self) -> str:
        """The expectation suite of the gate that follows the step."""
        return self.kind

    @property
    def why_not_linearizable(self) -> str | None:
        """Why derivatives miss some of the variance that the step adds or removes, if they do."""
        return None


class CollapseSettings(Model):
    """Classes merge until these rules hold, and no replicate leaves a class empty."""

    section = "collapse"

    min_respondents: Annotated[int, Field(ge=1)] = 1
    max_factor: Annotated[Number, Field(ge=1)] | None = None
    order: dict[Text, Texts] = {}
    """For some columns, their codes with neighbours side by side. Default: natural order."""

    def check_columns(self, columns: tuple[str, ...]) -> None:
        if foreign := [column for column in self.order if column not in columns]:
            raise ValueError(f"`order` is given for {foreign[0]}, which does not make the classes")


class ClassStepSettings(StepSettings):
    classes: Texts = ()
    """The columns whose crossing gives the classes. Default: one class."""
    collapse: CollapseSettings | None = None
    cluster: Texts = ()
    """The column, or columns, that identify a household, which then counts once."""
    status: StatusSettings | None = None
    """The outcome of this stage of fieldwork. Default: the recipe's `status`."""

    @model_validator(mode="after")
    def _order_fits(self) -> Self:
        if self.collapse:
            self.collapse.check_columns(self.classes)
        return self

    @property
    def suite(self) -> str:
        return "classes"

    def category_columns(self) -> tuple[str, ...]:
        return present(*self.classes, *self.cluster, self.status.column if self.status else None)


class EligibilitySettings(ClassStepSettings):
    kind = section = "eligibility"


class NonresponseSettings(ClassStepSettings):
    kind = section = "nonresponse"


class PropensitySettings(StepSettings):
    kind = section = "propensity"

    margins: Margins = ()
    """The model's categorical terms: each a column, or a list of columns to cross."""
    auxiliaries: Texts = ()
    """Its numeric terms."""
    groups: Annotated[int, Field(ge=2, le=100)] | None = None
    """The number of propensity classes. Default: none, and each factor is 1 over the propensity."""
    status: StatusSettings | None = None

    @model_validator(mode="after")
    def _has_terms(self) -> Self:
        if not (self.margins or self.auxiliaries):
            raise ValueError("give `margins` or `auxiliaries`")
        return self

    @property
    def suite(self) -> str:
        return "classes" if self.groups else "propensity"

    @property
    def why_not_linearizable(self) -> str | None:
        return "its propensity classes move in jumps" if self.groups else None

    def category_columns(self) -> tuple[str, ...]:
        return present(
            *(c for by in self.margins for c in by), self.status.column if self.status else None
        )

    def number_columns(self) -> tuple[str, ...]:
        return self.auxiliaries


class MultiplySettings(StepSettings):
    kind = section = "multiply"
    shorthand = "column"

    column: Text
    """The factor, such as the number of adults from whom one was selected."""

    def number_columns(self) -> tuple[str, ...]:
        return (self.column,)


class TrimSettings(StepSettings):
    kind = section = "trim"

    value: Positive | None = None
    """The greatest weight."""
    quantile: Annotated[Number, Field(gt=0, lt=1)] | None = None
    times_median: Annotated[Number, Field(gt=1)] | None = None
    classes: Texts = ()
    """The columns whose crossing gives the classes that share the excess. Default: one class."""

    @model_validator(mode="after")
    def _one_cap(self) -> Self:
        if len(self.given("value", "quantile", "times_median")) != 1:
            raise ValueError("give exactly one of value, quantile, times_median")
        return self

    @property
    def why_not_linearizable(self) -> str | None:
        return None if self.value else "its cap is a quantile of the weights"

    def category_columns(self) -> tuple[str, ...]:
        return self.classes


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

    @property
    def why_not_linearizable(self) -> str | None:
        return "it is a double expansion" if self.method == "double_expansion" else None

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
    bounds: tuple[Number, Number] | None = None
    """The least and greatest adjustment factor."""
    weight_bounds: tuple[Number, Number] | None = None
    """The least and greatest weight after the step."""
    cluster: Texts = ()
    """The column, or columns, that identify a household whose units share one factor."""
    controls_cover: Literal["eligible", "frame"] = "eligible"
    """Whether the controls count eligible units only, or ineligible ones too."""
    spread_unknown: Text | None = None
    """A category whose control is shared among the others, and whose units get no weight."""
    collapse: CollapseSettings | None = None
    shares: bool = False
    """The margins are shares: of the `overall` control, or else of the incoming weight."""
    rescale: bool | Annotated[float, Field(gt=0, lt=1)] = False
    """Scale margins to agree with the first, by up to this fraction; true is 0.01."""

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
        for key, ends in (("bounds", self.bounds), ("weight_bounds", self.weight_bounds)):
            if ends and not 0 <= ends[0] < ends[1]:
                raise ValueError(f"`{key}` must be [lower, upper], with 0 <= lower < upper")
        if not self.margins:
            self.refuse_keys("needs `margins`", "collapse", "shares")
        if self.method != "poststratify":
            self.refuse_keys("applies only to method poststratify", "collapse")
        if self.collapse:
            self.collapse.check_columns(self.margins[0])
        if self.method == "logit" and not (self.bounds and self.bounds[0] < 1 < self.bounds[1]):
            raise ValueError("logit needs `bounds` on either side of 1, such as [0.5, 2]")
        return self

    @property
    def is_linear(self) -> bool:
        return self.method in ("linear", "poststratify") and not self.given(
            "bounds", "weight_bounds"
        )

    @property
    def keeps_its_total(self) -> bool:
        """Whether the population size is not known, but taken from the incoming weights."""
        return self.shares and not self.overall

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
    propensity: PropensitySettings | None = None
    multiply: MultiplySettings | None = None
    trim: TrimSettings | None = None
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
