"""Each gate's suite: its checks from the table, with the limits and actions that a recipe sets."""

from dataclasses import dataclass, replace

from steelyard.errors import Problems
from steelyard.schemas.check_table import (
    BASE_RULES,
    ESTIMATE_RULES,
    INPUT_RULES,
    LEDGER_RULE,
    STEP_GAP,
    WEIGHT_RULES,
    Rule,
)
from steelyard.schemas.checks import CheckSettings
from steelyard.schemas.recipe import BASE, ESTIMATES, INPUT, Recipe

FULL, REPLICATES = "full sample", "replicates"


@dataclass(frozen=True)
class Check:
    stage: str
    name: str
    scope: str
    measure: str
    description: str
    bound: str
    """Whether the threshold is a `min` or a `max`."""
    threshold: float
    action: str

    @property
    def compares_cycles(self) -> bool:
        return self.name.endswith("_change")


def _rules(recipe: Recipe, stage: str) -> tuple[Rule, ...]:
    if stage == INPUT:
        return INPUT_RULES
    if stage == ESTIMATES:
        return ESTIMATE_RULES
    if stage == BASE:
        return (*BASE_RULES, *WEIGHT_RULES)
    own = dict(recipe.named_steps())[stage].rules
    if not any(rule.measure == STEP_GAP for rule in own):
        own = (LEDGER_RULE, *own)
    return (*own, *WEIGHT_RULES)


def checks_for(recipe: Recipe, stage: str) -> list[Check]:
    checks = []
    for rule in _rules(recipe, stage):
        settings = getattr(recipe.checks, rule.name) or CheckSettings()
        in_full_sample = Check(
            stage=stage,
            name=rule.name,
            scope=FULL,
            measure=rule.measure,
            description=rule.description,
            bound=rule.bound,
            threshold=_first_given(settings.limit, rule.limit),
            action=settings.action or rule.action,
        )
        checks.append(in_full_sample)
        if recipe.replicates and rule.replicate_limit is not None:
            limit = _first_given(settings.replicate_limit, settings.limit, rule.replicate_limit)
            words = rule.replicate_description or rule.description
            checks.append(
                replace(in_full_sample, scope=REPLICATES, description=words, threshold=limit)
            )
    return checks


def _first_given(*limits: float | None) -> float:
    return float(next(limit for limit in limits if limit is not None))


def all_checks(recipe: Recipe) -> list[Check]:
    return [c for stage in (INPUT, *recipe.stages(), ESTIMATES) for c in checks_for(recipe, stage)]


def check_gate_settings(recipe: Recipe) -> None:
    """Refuse a setting under `checks` that no gate would apply."""
    applied = {(check.name, check.scope) for check in all_checks(recipe)}
    problems = Problems()
    for name, settings in recipe.checks:
        if not isinstance(settings, CheckSettings):
            continue
        if (name, FULL) not in applied:
            problems.add(f"Recipe, checks > {name}: no step of this recipe has that check.")
        elif settings.replicate_limit is not None and (name, REPLICATES) not in applied:
            problems.add(f"Recipe, checks > {name}: no replicates are held to `replicate_limit`.")
    for expectation in recipe.checks.expectations:
        from steelyard.gates.user_expectations import build_own

        with problems.collect():
            build_own(expectation)
    problems.refuse()
