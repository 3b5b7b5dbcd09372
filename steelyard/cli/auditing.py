"""The `audit` command."""

from argparse import Namespace

from steelyard.cli.options import store_of
from steelyard.cli.output import say, say_json, say_table
from steelyard.cli.summaries import say_findings, say_stages
from steelyard.store.audit import audit_tables
from steelyard.store.summary import summarise

_MOST_ROWS = {"estimates": 80, "unused_controls": 20}
_TITLES = {
    "strata": "Base weights by stratum:",
    "classes": "Classes, with each factor's range over the replicates:",
    "controls": "Controls, with each mean factor's range, and the worst gap, over the replicates:",
    "estimates": "Estimates after each stage, and the standard error with no step redone:",
    "unused_controls": "Controls that the recipe does not use:",
    "path": "From base weight to final weight:",
    "sums": "The sums of weights behind its factors:",
    "merges": "Classes that were merged, and what they had:",
    "parameters": "The step's parameters:",
    "composite": "The composite totals, beside those of the same step without them:",
    "waves": "The totals as each wave alone would estimate them:",
    "checks": "Checks:",
}
_CHECK_COLUMNS = ("check_name", "scope", "observed", "bound", "threshold", "outcome")


def audit(arguments: Namespace) -> None:
    store = store_of(arguments)
    entry = store.find(arguments.run)
    with store.open(entry["run"]) as run:
        tables = audit_tables(run, arguments.stage, arguments.unit, arguments.replicate)
        summary = summarise(run, units=True)
    if arguments.json:
        about = {key: summary[key] for key in ("run", "state", "problems", "warnings", "notes")}
        about["standing"] = entry["standing"]
        say_json(about | {"replicate": arguments.replicate} | tables)
        return
    where = f"replicate {arguments.replicate}" if arguments.replicate else "full sample"
    say(f"{summary['survey']} {summary['run']}: {summary['state']}, {entry['standing']}; {where}")
    say(*(f"Stopped: {problem}" for problem in summary["problems"]))
    say_stages(tables.pop("stages", []))
    if arguments.stage is None:
        tables.pop("checks", None)
    for name, rows in tables.items():
        if rows:
            say(*(["", _TITLES[name]] if name in _TITLES else []))
            say_table(rows, _CHECK_COLUMNS if name == "checks" else None, _MOST_ROWS.get(name))
    if arguments.stage is None and arguments.unit is None:
        say_findings(summary)
