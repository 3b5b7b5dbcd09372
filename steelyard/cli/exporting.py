"""Commands that write files from a stored run."""

from argparse import Namespace
from pathlib import Path

from steelyard.cli.options import page_path, store_of
from steelyard.cli.output import say, say_json
from steelyard.files.atomic_writes import write_text
from steelyard.report.export import export as export_run
from steelyard.report.run_report import run_report
from steelyard.store.stored_run import StoredWeighting


def export(arguments: Namespace) -> None:
    run = StoredWeighting(store_of(arguments), arguments.run)
    files = [str(path) for path in export_run(run, Path(arguments.out), arguments.format)]
    if arguments.json:
        say_json({"run": run.name, "files": files})
    else:
        say(f"Exported {run.name}:", *(f"  {file}" for file in files))


def report(arguments: Namespace) -> None:
    store = store_of(arguments)
    name = store.find(arguments.run)["run"]
    path = page_path(arguments.out or f"{name}.html", "report.html")
    write_text(path, run_report(store, name, arguments.units))
    if arguments.json:
        say_json({"run": name, "files": [str(path)]})
    else:
        say(f"Wrote the report of {name} to {path}.")
