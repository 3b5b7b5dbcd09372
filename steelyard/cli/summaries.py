"""Printing what became of a run."""

from collections.abc import Sequence

from steelyard.cli.output import say, say_json, say_table
from steelyard.errors import counted, listing
from steelyard.production.outcomes import Outcome, describe_outcomes
from steelyard.report.formatting import gate_result
from steelyard.store.catalog import Store
from steelyard.store.database import Row

SHIFT = ("old", "new", "change", "change_in_se")
_MOST_ESTIMATES = 15
_STAGE_COLUMNS = (
    "stage",
    "units_in",
    "units_out",
    "weight_sum",
    "min_factor",
    "max_factor",
    "kish",
)


def say_stages(stages: list[Row]) -> None:
    rows = [stage | {"gate": gate_result(stage)} for stage in stages]
    say_table(rows, [*_STAGE_COLUMNS, "r_indicator", "gate", "reused_from"])


def say_findings(summary: Row) -> None:
    lines = [f"Warning: {warning}" for warning in summary["warnings"]]
    lines += [f"Note: {note}" for note in summary["notes"]]
    if lines:
        say("", *lines)


def say_run(summary: Row, brief: bool) -> None:
    details = []
    if summary["replicates"]:
        details.append(counted(summary["replicates"], "replicate"))
    if summary["warnings"]:
        details.append(counted(len(summary["warnings"]), "warning"))
    state = summary["state"] if summary["is_new"] else f"unchanged, {summary['state']} earlier"
    say(", ".join([f"{summary['survey']} {summary['run']}: {state}", *details]))
    if not brief:
        say_stages(summary["stages"])
        estimates = summary["estimates"]
        columns = ["name", "domain"]
        if len({row["variance"] for row in estimates}) > 1:
            columns.append("variance")
        columns += ["value", "se", "lower", "upper", "flag", "note"]
        say_table(estimates, columns, _MOST_ESTIMATES)
        say_findings(summary)


def say_problems(summaries: list[Row]) -> int:
    """Returns the exit status."""
    for summary in summaries:
        name = summary["run"] or summary["cycle"]
        say(*(f"{name}: {problem}" for problem in summary["problems"]), error=True)
    return int(any(summary["problems"] for summary in summaries))


def say_outcomes(store: Store, outcomes: Sequence[Outcome], as_json: bool) -> int:
    """Returns the exit status."""
    summaries = describe_outcomes(store, outcomes)
    # It loads the methods, which `audit` should not wait for.
    from steelyard.report.comparison import revised_series

    series = revised_series(store, [o.run for o in outcomes if o.run and o.is_new])
    for summary in summaries:
        summary["series"] = [row for row in series if row["cycle"] == summary["cycle"]]
    if as_json:
        say_json(summaries)
    for summary in summaries:
        if summary["run"] and not as_json:
            say_run(summary, brief=len(summaries) > 1)
    if series and not as_json:
        say("", f"Beside {listing([s['parent'] for s in summaries if s['series']])}:")
        say_table(series, ["name", "domain", "cycle", *SHIFT])
    return say_problems(summaries)
