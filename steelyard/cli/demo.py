"""The demonstration."""

from argparse import Namespace
from pathlib import Path

from steelyard.cli.options import refuse_options
from steelyard.cli.output import say
from steelyard.cli.summaries import say_outcomes
from steelyard.demo.files import MONTHS, write_survey
from steelyard.flows.launch import run_cycles
from steelyard.store.catalog import Store


def demo(arguments: Namespace) -> int:
    refuse_options(arguments, "the demo writes its own recipe", "survey")
    folder = Path(arguments.folder)
    survey = write_survey(folder)
    say(f"Wrote a synthetic labour force survey to {folder}.", error=True)
    store = Store.at(arguments.store, survey)
    return say_outcomes(
        store, run_cycles(survey, MONTHS[-1:], store, folder / "out"), arguments.json
    )
