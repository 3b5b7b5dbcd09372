"""The `verify` command."""

from argparse import Namespace

from steelyard.cli.options import store_of
from steelyard.cli.output import say, say_json
from steelyard.errors import SteelyardError
from steelyard.production.verification import verify_run
from steelyard.progress import announce
from steelyard.store.database import Row, StoreError
from steelyard.store.run_files import entry_of, unlisted_files, why_unlisted


def _say_result(result: Row, as_json: bool) -> None:
    if not as_json:
        say(
            f"{result['run']}: {'differs' if result['problems'] else 'verified'}",
            *(f"  {problem}" for problem in result["problems"]),
            *(f"  Note: {note}" for note in result["notes"]),
        )


def verify(arguments: Namespace) -> int:
    store, results = store_of(arguments), []
    entries = [store.find(arguments.run)] if arguments.run else store.runs()
    strays = [] if arguments.run else unlisted_files(store.folder, store.history())
    if not (entries or strays):
        raise SteelyardError(f"The store {store.folder} has no runs to verify.")
    for done, entry in enumerate(entries):
        announce("verifying", done, len(entries))
        results.append(verify_run(store, entry))
        _say_result(results[-1], arguments.json)
    for path in strays:
        try:
            entry_of(path)
        except StoreError:
            results.append({"run": path.stem, "problems": [why_unlisted(path)], "notes": []})
            _say_result(results[-1], arguments.json)
    if arguments.json:
        say_json(results)
    return int(any(result["problems"] for result in results))
