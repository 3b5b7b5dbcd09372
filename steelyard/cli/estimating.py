"""The command that makes new estimates from a stored run."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from steelyard.cautions import caution
from steelyard.cli.options import store_of
from steelyard.cli.output import say, say_json, say_table
from steelyard.errors import SteelyardError
from steelyard.files.formats.decoding import check_exists, read_text
from steelyard.files.yaml_text import parse_yaml
from steelyard.report.standing_words import standing_of
from steelyard.store.standing import caution_if_withdrawn, why_stale
from steelyard.store.stored_run import StoredWeighting
from steelyard.survey.new_estimates import new_estimates

_MOST_BYTES = 1_000_000


def _requests(path: Path) -> Any:
    """A list, bare or under `estimates` as in a recipe."""
    check_exists(path, "requests")
    if path.stat().st_size > _MOST_BYTES:
        raise SteelyardError(f"{path.name} is over 1 MB, the limit for requests. Is it the data?")
    content = parse_yaml(read_text(path, _MOST_BYTES), path.name)
    if not isinstance(content, dict) or "estimates" not in content:
        return content
    if others := [key for key in content if key != "estimates"]:
        raise SteelyardError(
            f"{path.name} has `{others[0]}`, but all else than `estimates` comes from the run's "
            "own recipe. Remove it."
        )
    return content["estimates"]


def estimate(arguments: Namespace) -> None:
    requests = _requests(Path(arguments.requests))
    run = StoredWeighting(store_of(arguments), arguments.run)
    caution_if_withdrawn(run.entry)
    if run.is_stale:
        caution(why_stale(run.entry))
    table, notes = new_estimates(run, requests, arguments.data)
    rows = table.to_dict("records")
    if arguments.json:
        say_json(rows)
    else:
        say(f"Estimates on the weights of {run.name}, which is {standing_of(run.entry)}.")
        variance = ["variance"] if len(run.recipe.variance_names()) > 1 else []
        figures = ["value", "se", "lower", "upper", "n", "flag", "note"]
        say_table(rows, ["name", "domain", *variance, *figures])
    say(*(f"Note: {note}" for note in notes), error=True)
