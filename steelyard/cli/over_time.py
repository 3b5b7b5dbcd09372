"""The `change` command."""

from argparse import Namespace

from steelyard.cli.options import store_of
from steelyard.cli.output import say, say_json, say_table
from steelyard.errors import counted
from steelyard.store.stored_run import StoredRun
from steelyard.survey.change import change as change_between


def change(arguments: Namespace) -> None:
    old, new = (StoredRun(store_of(arguments), name) for name in (arguments.old, arguments.new))
    rows = change_between(old, new).to_dict("records")
    if arguments.json:
        say_json(rows)
        return
    say(
        f"From {old.name} to {new.name}, which share {counted(rows[0]['shared_psus'], 'PSU')}. "
        "`se independent` ignores that."
    )
    say_table(rows, [name for name in rows[0] if name not in ("df", "shared_psus")])
