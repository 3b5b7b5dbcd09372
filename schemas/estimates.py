"""Recipe sections for estimates and their variances."""

from typing import Literal, Self

from pydantic import model_validator

from steelyard.schemas.model import Model, Text, Texts, present

VarianceName = Literal[
    "replicate",
    "linearized",
    "replicate_shortcut",
    "naive",
    "taylor",
    "jackknife_linearized",
    "naive_respondents",
    "leverage",
    "one_step_jackknife",
    "second_order",
    "second_order_adjusted",
    "second_order_jackknife",
    "poisson",
    "sandwich",
    "hat_sandwich",
    "hat_jackknife",
    "hat_jackknife_uncentred",
    "closed_form_jackknife",
    "two_phase",
]
_STATISTICS = ("total", "mean", "ratio")


class EstimateSettings(Model):
    section = "estimates"

    name: Text
    total: Text | None = None
    mean: Text | None = None
    ratio: tuple[Text, Text] | None = None
    """The numerator's column and the denominator's."""
    by: Texts = ()
    """The columns whose crossing gives the domains. Default: the whole population."""

    @model_validator(mode="after")
    def _one_statistic(self) -> Self:
        if len(self.given(*_STATISTICS)) != 1:
            raise ValueError(f"give exactly one of {', '.join(_STATISTICS)}")
        return self

    def category_columns(self) -> tuple[str, ...]:
        return self.by

    def number_columns(self) -> tuple[str, ...]:
        return present(self.total, self.mean, *(self.ratio or ()))
