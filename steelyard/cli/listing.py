"""Commands that work on the catalog."""

from argparse import Namespace

from steelyard.cli.options import store_of
from steelyard.cli.output import say, say_json, say_table

_COLUMNS = (
    *("run", "cycle", "state", "published", "stale", "warnings", "parent", "previous", "reused"),
    *("created_at", "created_by", "reason"),
)


def runs(arguments: Namespace) -> None:
    store = store_of(arguments)
    if arguments.publications:
        rows, what = store.read("FROM publications ORDER BY sequence"), "publications"
    else:
        rows, what = [{name: run[name] for name in _COLUMNS} for run in store.runs()], "runs"
    if arguments.json:
        say_json(rows)
    elif rows:
        say_table(rows, [name for name in rows[0] if name != "cycle"])
    else:
        say(f"The store {store.folder} has no {what}.")


def publish(arguments: Namespace) -> None:
    line = store_of(arguments).publish(arguments.run, arguments.reason)
    if arguments.json:
        say_json(line)
    else:
        say(f"{line['run']} is now the official run of {line['cycle']}.")
