"""What the models of the steps have in common."""

from typing import Annotated, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from steelyard.schemas.check_table import Rule, rule
from steelyard.schemas.model import Model, Number, Text, Texts, as_list, present
from steelyard.schemas.sample_design import StatusSettings

Margins = Annotated[tuple[Annotated[Texts, Field(min_length=1)], ...], BeforeValidator(as_list)]


class StepSettings(Model):
    kind: ClassVar[str]
    """The step's key in a recipe, and the name of the function that builds it."""
    purpose: ClassVar[str] = ""
    """What the step does, for a reader of the report."""
    shows_parameters: ClassVar[bool] = False
    """Whether its parameters say what its ledger does not, so that audits and reports list them."""

    name: Text | None = None
    """The stage's name in all outputs. Default: the kind of step."""

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The checks of the step's gate, beside those that follow every stage."""
        return ()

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
    """For some columns, their codes with neighbours side by side. Default: the column's order."""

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
    def rules(self) -> tuple[Rule, ...]:
        return (
            rule("weight_conserved"),
            rule("min_class_size"),
            rule("max_factor", measure="largest_class_factor"),
            rule("max_factor_change"),
        )

    def category_columns(self) -> tuple[str, ...]:
        return present(*self.classes, *self.cluster, self.status.column if self.status else None)
