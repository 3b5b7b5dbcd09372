"""Commands that read the catalog."""

from argparse import Namespace

from steelyard.cli.options import store_of
from steelyard.cli.output import say, say_json, say_table

_COLUMNS = (
    *("run", "cycle", "state", "published", "warnings", "parent", "reused"),
    *("created_at", "created_by", "reason"),
)


def runs(arguments: Namespace) -> None:
    store = store_of(arguments)
    rows = [{name: run[name] for name in _COLUMNS} for run in store.runs()]
    if arguments.json:
        say_json(rows)
    elif rows:
        say_table(rows, [name for name in _COLUMNS if name != "cycle"])
    else:
        say(f"The store {store.folder} has no runs.")
