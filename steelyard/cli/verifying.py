"""The `verify` command."""

from argparse import Namespace

from steelyard.cli.options import store_of
from steelyard.cli.output import say, say_json
from steelyard.errors import SteelyardError
from steelyard.production.verification import verify_run
from steelyard.progress import announce


def verify(arguments: Namespace) -> int:
    store, results = store_of(arguments), []
    entries = [store.find(arguments.run)] if arguments.run else store.runs()
    if not entries:
        raise SteelyardError(f"The store {store.folder} has no runs to verify.")
    for done, entry in enumerate(entries):
        announce("verifying", done, len(entries))
        results.append(result := verify_run(store, entry))
        if not arguments.json:
            say(
                f"{entry['run']}: {'differs' if result['problems'] else 'verified'}",
                *(f"  {problem}" for problem in result["problems"]),
                *(f"  Note: {note}" for note in result["notes"]),
            )
    if arguments.json:
        say_json(results)
    return int(any(result["problems"] for result in results))
