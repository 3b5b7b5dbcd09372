"""Commands that work on the catalog."""

from argparse import Namespace

from steelyard.cautions import caution
from steelyard.cli.options import store_of
from steelyard.cli.output import say, say_json, say_table
from steelyard.errors import listing
from steelyard.schemas.cycles import split_run
from steelyard.store.database import Row
from steelyard.store.history import History
from steelyard.store.pruning import plan_pruning, prune_runs
from steelyard.store.publishing import publish_run, withdraw_run
from steelyard.store.standing import revisions_of, why_stale

_COLUMNS = (
    *("run", "cycle", "state", "standing", "published", "stale", "warnings", "parent"),
    *("previous", "reused", "created_at", "created_by", "reason"),
)


def _withdrawal(line: Row | None) -> Row:
    return {
        "withdrawn_at": line and line["created_at"],
        "withdrawn_by": line and line["created_by"],
        "withdrawn_because": line and line["reason"],
    }


def _publications(history: History) -> list[Row]:
    withdrawals = {line["run"]: line for line in history.withdrawals}
    return [line | _withdrawal(withdrawals.get(line["run"])) for line in history.publications]


def runs(arguments: Namespace) -> None:
    store = store_of(arguments)
    if arguments.publications:
        rows, what = _publications(store.history()), "publications"
    else:
        rows = [
            {name: run[name] for name in _COLUMNS} | _withdrawal(run["withdrawal"])
            for run in store.runs()
        ]
        what = "runs"
    if arguments.json:
        say_json(rows)
    elif rows:
        say_table(rows, [name for name in rows[0] if name not in ("cycle", "published")])
    else:
        say(f"The store {store.folder} has no {what}.")


def publish(arguments: Namespace) -> None:
    line = publish_run(store_of(arguments), arguments.run, arguments.reason)
    if arguments.json:
        say_json(line)
    else:
        say(f"{line['run']} is now the official run of {line['cycle']}.")


def withdraw(arguments: Namespace) -> None:
    store = store_of(arguments)
    line = withdraw_run(store, arguments.run, arguments.reason)
    entry, latest = store.find(line["run"]), store.latest()
    name, cycle = entry["run"], entry["cycle"]
    if revisions := revisions_of(name, store.runs(cycle)):
        caution(f"Revisions of {name} are not withdrawn with it: {listing(revisions)}.")
    for run in latest.values():
        if run["stale"] and split_run(run["previous"])[0] == cycle:
            caution(why_stale(run))
    if arguments.json:
        say_json(line | {"cycle": cycle})
        return
    meaning = f"now means {latest[cycle]['run']}" if cycle in latest else "has no run left to use"
    official = f"; {entry['official']} is published" if entry["official"] else "; none is published"
    say(f"{name} is withdrawn. Cycle {cycle} {meaning}{official}.")


def prune(arguments: Namespace) -> None:
    store = store_of(arguments)
    pruning = plan_pruning(store) if arguments.dry_run else prune_runs(store)
    removed = [entry["run"] for entry in pruning.removed]
    if arguments.json:
        say_json({"removed": removed, "spared": pruning.spared, "dry_run": arguments.dry_run})
        return
    for entry in pruning.removed:
        fate = "withdrawn" if entry["withdrawal"] else "failed"
        say(f"{'Would remove' if arguments.dry_run else 'Removed'} {entry['run']} ({fate}).")
    say(*(f"{name} stays, as {why}." for name, why in pruning.spared.items()))
    if not removed:
        say("There is nothing to prune.")
