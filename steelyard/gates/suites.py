"""The suites in `schemas/suites`, with the thresholds and actions that a recipe sets."""

import json
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

from steelyard.errors import Problems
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
    type: str
    column: str

    @property
    def compares_cycles(self) -> bool:
        return self.name.endswith("_change")

    @property
    def expectation(self) -> dict[str, Any]:
        kwargs = {"column": self.column, f"{self.bound}_value": self.threshold}
        return {"type": self.type, "kwargs": kwargs}


def _suite_names(recipe: Recipe, stage: str) -> tuple[str, ...]:
    if stage in (INPUT, ESTIMATES):
        return (stage,)
    return (BASE if stage == BASE else dict(recipe.named_steps())[stage].suite, "weights")


def checks_for(recipe: Recipe, stage: str) -> list[Check]:
    checks = []
    for name in _suite_names(recipe, stage):
        suite = files("steelyard.schemas").joinpath("suites", f"{name}.json")
        for expectation in json.loads(suite.read_text(encoding="utf-8"))["expectations"]:
            if recipe.replicates or expectation["meta"]["scope"] == FULL:
                settings = getattr(recipe.checks, expectation["meta"]["check"])
                checks.append(_check(stage, expectation, settings or CheckSettings()))
    return checks


def all_checks(recipe: Recipe) -> list[Check]:
    return [c for stage in (INPUT, *recipe.stages(), ESTIMATES) for c in checks_for(recipe, stage)]


def _check(stage: str, expectation: dict[str, Any], settings: CheckSettings) -> Check:
    meta, kwargs = expectation["meta"], expectation["kwargs"]
    bound = "min" if "min_value" in kwargs else "max"
    limits = [settings.replicate_limit] if meta["scope"] == REPLICATES else []
    limits += [settings.limit, kwargs[f"{bound}_value"]]
    return Check(
        stage=stage,
        name=meta["check"],
        scope=meta["scope"],
        measure=meta["measure"],
        description=expectation["description"],
        bound=bound,
        threshold=float(next(limit for limit in limits if limit is not None)),
        action=settings.action or meta["action"],
        type=expectation["type"],
        column=f"{stage}: {kwargs['column']}",
    )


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
