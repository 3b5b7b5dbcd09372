"""Commands that write files from a stored run."""

from argparse import Namespace
from pathlib import Path

from steelyard.cli.options import store_of
from steelyard.cli.output import say, say_json
from steelyard.report.export import export as export_run
from steelyard.store.stored_run import StoredRun


def export(arguments: Namespace) -> None:
    run = StoredRun(store_of(arguments), arguments.run)
    files = [str(path) for path in export_run(run, Path(arguments.out))]
    if arguments.json:
        say_json({"run": run.name, "files": files})
    else:
        say(f"Exported {run.name}:", *(f"  {file}" for file in files))
