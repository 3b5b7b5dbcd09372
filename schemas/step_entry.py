"""An item of the recipe's `steps`, whose keys are the kinds of the models in `steps`."""

from collections.abc import Mapping
from inspect import isclass
from typing import Any, Self

from pydantic import model_validator

from steelyard.schemas import steps
from steelyard.schemas.model import Text, with_optional_keys
from steelyard.schemas.step_settings import StepSettings

STEP_MODELS: Mapping[str, type[StepSettings]] = {
    model.kind: model
    for model in vars(steps).values()
    if isclass(model) and issubclass(model, StepSettings) and hasattr(model, "kind")
}
_StepKeys = with_optional_keys("StepKeys", {"name": Text, **STEP_MODELS})


def model_of(kind: str) -> type[StepSettings]:
    """The model of a stored stage's kind, or the common one for a kind that has none."""
    return STEP_MODELS.get(kind, StepSettings)


class StepEntry(_StepKeys):  # type: ignore[misc, valid-type]
    """One item of `steps`: a kind of step, and under it the settings."""

    section = "steps"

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
        if len(self.given(*STEP_MODELS)) != 1:
            raise ValueError(f"each step is exactly one of {', '.join(STEP_MODELS)}")
        if self.name and self.settings.name:
            raise ValueError("the step is named twice")
        return self

    @property
    def settings(self) -> StepSettings:
        return next(value for _, value in self if isinstance(value, StepSettings))
