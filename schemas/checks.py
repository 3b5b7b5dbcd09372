"""The recipe's `checks`: the gates' thresholds, and the user's own expectations."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from steelyard.schemas.model import Model, Number, Text, present

Action = Literal["warn", "stop"]
Limit = Annotated[Number, Field(ge=0)]


class CheckSettings(Model):
    """Changes to one check. What is left out keeps the default in the check's suite."""

    section = "a check"

    limit: Limit | None = None
    """The threshold, for the full sample and, unless `replicate_limit` is given, replicates."""
    replicate_limit: Limit | None = None
    action: Action | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_value(cls, data: Any) -> Any:
        if isinstance(data, dict | cls):
            return data
        return {"action" if data in ("warn", "stop") else "limit": data}


class ExpectationSettings(Model):
    """A Great Expectations expectation of the user's own."""

    section = "expectations"

    type: Text
    """Its name, such as expect_column_values_to_be_between."""
    kwargs: dict[str, Any] = {}
    stage: Text = "input"
    """`input` tests the sample, a stage its `weight` and `factor` too, `estimates` that table."""
    action: Action = "stop"

    def columns(self) -> tuple[str, ...]:
        single = (self.kwargs.get(key) for key in ("column", "column_A", "column_B"))
        return tuple(map(str, present(*single, *self.kwargs.get("column_list", ()))))


class ChecksSettings(Model):
    section = "checks"

    min_response_rate: CheckSettings | None = None
    weight_conserved: CheckSettings | None = None
    controls_met: CheckSettings | None = None
    missing_weights: CheckSettings | None = None
    negative_weights: CheckSettings | None = None
    min_class_size: CheckSettings | None = None
    max_factor: CheckSettings | None = None
    min_factor: CheckSettings | None = None
    max_kish: CheckSettings | None = None
    unadjusted_weight: CheckSettings | None = None
    max_imbalance: CheckSettings | None = None
    max_trimmed: CheckSettings | None = None
    calibration_kept: CheckSettings | None = None
    not_estimable: CheckSettings | None = None
    max_response_rate_change: CheckSettings | None = None
    max_sample_size_change: CheckSettings | None = None
    max_control_change: CheckSettings | None = None
    max_factor_change: CheckSettings | None = None
    max_estimate_change: CheckSettings | None = None
    expectations: tuple[ExpectationSettings, ...] = ()
