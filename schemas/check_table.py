"""Every check that a gate can make. The gates' Great Expectations suites are built from these."""

from dataclasses import dataclass, replace
from typing import Any, Literal

Action = Literal["warn", "stop"]


@dataclass(frozen=True)
class Rule:
    """A check as it stands until a recipe changes it."""

    name: str
    """Its key under `checks`. The limits are lower ones if it begins `min_`, else upper ones."""
    measure: str
    """Its name in `gates.measures` or in `gates.rechecks`."""
    limit: float
    replicate_limit: float | None
    """None where only the full sample is checked."""
    action: Action
    description: str
    replicate_description: str | None = None
    """Where replicates are measured in another way than the full sample."""

    @property
    def bound(self) -> str:
        return "min" if self.name.startswith("min_") else "max"


STEP_GAP = "step_gap"
"""The measure of how far a step's weights are from what they must be."""

# Name, measure, limit, limit in replicates, action, and description.
RULES = (
    Rule("min_response_rate", "response_rate", 0.5, 0.4, "warn",
         "Weighted response rate"),
    Rule("weight_conserved", STEP_GAP, 1e-9, 1e-9, "stop",
         "Share of a class's weight that is lost or misplaced",
         "Relative change in the weight of a class"),
    Rule("controls_met", STEP_GAP, 1e-9, 1e-9, "stop",
         "Relative distance from a control"),
    Rule("missing_weights", "missing_weights", 0, 0, "stop",
         "Units with a missing or infinite weight"),
    Rule("negative_weights", "negative_weights", 0, 0, "stop",
         "Units with a negative weight"),
    Rule("min_class_size", "receivers", 10, 2, "warn",
         "Units that carry the weight of a class"),
    Rule("max_factor", "largest_factor", 3, 6, "warn",
         "Largest adjustment factor"),
    Rule("min_factor", "smallest_factor", 0.3, 0.1, "warn",
         "Smallest adjustment factor"),
    Rule("max_kish", "kish", 3, 4, "warn",
         "Kish design effect of the weights"),
    Rule("unadjusted_weight", "unadjusted_weight", 0, None, "warn",
         "Share of the final weight left on nonrespondents and unknowns"),
    Rule("max_imbalance", "imbalance", 0.1, 0.25, "warn",
         "Relative change in the weight of a term of the model"),
    Rule("max_trimmed", "trimmed_share", 0.05, 0.1, "warn",
         "Share of the weight that was moved"),
    Rule("min_link_rate", "link_rate", 0.7, None, "warn",
         "Share of the continuing units that had weight in the cycle before"),
    Rule("max_composite_drift", "composite_drift", 4, None, "warn",
         "Distance of a composite total from the direct estimate, in standard errors"),
    Rule("calibration_kept", "calibration_kept", 1e-6, None, "warn",
         "Relative distance of the final weights from a control, after later steps"),
    Rule("not_estimable", "not_estimable", 0, None, "warn",
         "Estimates without a standard error"),
    Rule("max_response_rate_change", "response_rate_change", 0.05, None, "warn",
         "Change in the response rate since the cycle before"),
    Rule("max_sample_size_change", "sample_size_change", 0.1, None, "warn",
         "Relative change in the sample size since the cycle before"),
    Rule("max_control_change", "control_change", 0.05, None, "warn",
         "Relative change in a control since the cycle before"),
    Rule("max_factor_change", "factor_change", 0.3, None, "warn",
         "Relative change in a factor since the cycle before"),
    Rule("max_estimate_change", "estimate_change", 4, None, "warn",
         "Change in an estimate since the cycle before, in standard errors"),
)  # fmt: skip


def rule(name: str, **changes: Any) -> Rule:
    """A check of the table, with the wording, limit or measure that one gate gives it."""
    return replace({known.name: known for known in RULES}[name], **changes)


# The gates that follow no step. A step's gate is named by its model, in `steps`.
INPUT_RULES = (
    rule(
        "min_response_rate",
        measure="unweighted_response_rate",
        replicate_limit=None,
        description="Unweighted response rate",
    ),
    rule("max_response_rate_change"),
    rule("max_sample_size_change"),
    rule("max_control_change"),
)
BASE_RULES = (rule("min_response_rate"),)
ESTIMATE_RULES = (
    rule("unadjusted_weight"),
    rule("not_estimable"),
    rule("max_estimate_change"),
    rule("calibration_kept"),
)

WEIGHT_RULES = (rule("missing_weights"), rule("negative_weights"), rule("max_kish"))
"""Follow every stage."""
LEDGER_RULE = rule("controls_met", description="Relative distance from the step's ledger")
"""Follows a step whose model names neither `weight_conserved` nor `controls_met`."""
