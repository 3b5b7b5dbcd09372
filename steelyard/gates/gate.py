"""One gate: measure a stage, validate the measures, and store the verdicts."""

import json
from functools import cache, partial
from pathlib import Path

import pandas as pd

from steelyard.errors import SteelyardError
from steelyard.gates.measures import culprits, measure
from steelyard.gates.suites import FULL, Check, all_checks, checks_for
from steelyard.gates.user_expectations import judge_own
from steelyard.gates.validation import exception_in, validate
from steelyard.schemas.recipe import Recipe
from steelyard.store.database import Database, Row
from steelyard.store.verdicts import PASSED, STOPPED, WARNED, describe, verdicts


def judge(run: Database, recipe: Recipe, stage: str) -> None:
    if run.value("SELECT count(*) FROM checks WHERE stage = $stage", stage=stage):
        return  # The stage was reused, and its verdicts with it.
    checks = [check for check in checks_for(recipe, stage) if not check.compares_cycles]
    rows, offenders = _judge_suites(run, recipe, checks, stage)
    for number, settings in enumerate(recipe.checks.expectations, 1):
        if settings.stage == stage:
            success, figures, failing = judge_own(run, settings)
            key = {"stage": stage, "check_name": f"expectation_{number}", "scope": FULL}
            about = {
                "description": " on ".join([settings.type, *settings.columns()[:1]]),
                "bound": None,
                "threshold": None,
                "expectation": settings.model_dump_json(include={"type", "kwargs"}),
            }
            rows.append(key | about | _outcome(success, settings.action) | figures)
            offenders += [key | {"value": None} | row for row in failing]
    _record(run, rows, offenders)


def judge_changes(run: Database, recipe: Recipe, baseline: Path) -> None:
    """Compare every stage with the run of the cycle before."""
    with run.beside(baseline):
        run.execute("INSERT INTO baseline FROM other.figures")
        run.execute("UPDATE run SET baseline = (SELECT run FROM other.run)")
    checks = [check for check in all_checks(recipe) if check.compares_cycles]
    _record(run, *_judge_suites(run, recipe, checks, "changes"))


def _record(run: Database, rows: list[Row], offenders: list[Row]) -> None:
    run.insert_rows("checks", rows)
    run.insert_rows("offenders", offenders)
    if any(row["outcome"] == STOPPED for row in rows):
        stops = [verdict for verdict in verdicts(run) if verdict["outcome"] == STOPPED]
        raise SteelyardError(*(describe(verdict, units=True) for verdict in stops))


def _outcome(success: bool, action: str) -> Row:
    failure = STOPPED if action == "stop" else WARNED
    return {"action": action, "outcome": PASSED if success else failure}


def _judge_suites(
    run: Database, recipe: Recipe, checks: list[Check], suite: str
) -> tuple[list[Row], list[Row]]:
    measured = cache(partial(measure, run, recipe))
    subjects = {
        c: [
            row
            for row in measured(c.stage, c.measure, c.bound)
            if bool(row["replicate"]) != (c.scope == FULL)
        ]
        for c in checks
    }
    checks = [check for check in checks if subjects[check]]
    columns = {c.column: pd.Series([row["value"] for row in subjects[c]]) for c in checks}
    results = validate(suite, pd.DataFrame(columns), [check.expectation for check in checks])
    rows, offenders = [], []
    for check, result in zip(checks, results, strict=True):
        if raised := exception_in(result):
            raise SteelyardError(f"The check {check.name} could not be tested: {raised}")
        failing = [subjects[check][i] for i in result.result.get("unexpected_index_list") or []]
        key = {"stage": check.stage, "check_name": check.name, "scope": check.scope}
        about = {
            "description": check.description,
            "bound": check.bound,
            "threshold": check.threshold,
            "expectation": json.dumps(check.expectation),
            "observed": subjects[check][0]["value"],
            "tested": len(subjects[check]),
            "failed": len(failing),
        }
        rows.append(key | about | _outcome(result.success, check.action))
        if failing:
            offenders += [key | row for row in culprits(run, check) or failing]
    return rows, offenders
