"""One gate: measure a stage, validate the measures, and store the verdicts."""

import json
from functools import cache, partial
from pathlib import Path

from steelyard.errors import SteelyardError
from steelyard.gates.culprits import culprits
from steelyard.gates.evidence import Evidence
from steelyard.gates.measures import measure
from steelyard.gates.suites import FULL, Check, all_checks, checks_for
from steelyard.gates.user_expectations import judge_own
from steelyard.gates.validation import IN_ORDER, out_of_order
from steelyard.store.database import Database, Row
from steelyard.store.verdicts import PASSED, STOPPED, WARNED, describe, verdicts


def judge(evidence: Evidence, stage: str) -> None:
    run, recipe = evidence.run, evidence.recipe
    if run.value("SELECT count(*) FROM checks WHERE stage = $stage", stage=stage):
        return  # The stage was reused, and its verdicts with it.
    checks = [check for check in checks_for(recipe, stage) if not check.compares_cycles]
    rows, offenders = _judge_checks(evidence, checks)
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


def judge_changes(evidence: Evidence, baseline: Path) -> None:
    """Compare every stage with the run of the cycle before."""
    run, recipe = evidence.run, evidence.recipe
    with run.beside(baseline):
        run.execute("INSERT INTO baseline FROM other.figures")
        run.execute("UPDATE run SET baseline = (SELECT run FROM other.run)")
    checks = [check for check in all_checks(recipe) if check.compares_cycles]
    _record(run, *_judge_checks(evidence, checks))


def _record(run: Database, rows: list[Row], offenders: list[Row]) -> None:
    run.insert_rows("checks", rows)
    run.insert_rows("offenders", offenders)
    if any(row["outcome"] == STOPPED for row in rows):
        stops = [verdict for verdict in verdicts(run) if verdict["outcome"] == STOPPED]
        raise SteelyardError(*(describe(verdict, units=True) for verdict in stops))


def _outcome(success: bool, action: str) -> Row:
    failure = STOPPED if action == "stop" else WARNED
    return {"action": action, "outcome": PASSED if success else failure}


def _failing(subjects: dict[Check, list[Row]]) -> dict[Check, list[Row]]:
    """The subjects that Great Expectations finds beyond each check's limit."""
    pairs = [(check, row) for check, rows in subjects.items() for row in rows]
    greater = [row["value"] if check.bound == "min" else check.threshold for check, row in pairs]
    lesser = [check.threshold if check.bound == "min" else row["value"] for check, row in pairs]
    failing: dict[Check, list[Row]] = {check: [] for check in subjects}
    for position in out_of_order(greater, lesser) if pairs else ():
        check, row = pairs[position]
        failing[check].append(row)
    return failing


def _judge_checks(evidence: Evidence, checks: list[Check]) -> tuple[list[Row], list[Row]]:
    measured, subjects = cache(partial(measure, evidence)), {}
    for check in checks:
        found = measured(check.stage, check.measure, check.bound)
        if own := [row for row in found if bool(row["replicate"]) != (check.scope == FULL)]:
            subjects[check] = own
    rows, offenders = [], []
    for check, failing in _failing(subjects).items():
        key = {"stage": check.stage, "check_name": check.name, "scope": check.scope}
        about = {
            "description": check.description,
            "bound": check.bound,
            "threshold": check.threshold,
            "expectation": json.dumps(IN_ORDER),
            "observed": subjects[check][0]["value"],
            "tested": len(subjects[check]),
            "failed": len(failing),
        }
        rows.append(key | about | _outcome(not failing, check.action))
        if failing:
            offenders += [key | row for row in culprits(evidence.run, check) or failing]
    return rows, offenders
