"""The command that weights cycles into the store."""

from argparse import Namespace

from steelyard.cli.options import store_of, survey_of
from steelyard.cli.summaries import say_outcomes
from steelyard.orchestration.launch import run_cycles
from steelyard.production.outcomes import caution_of_unkept_reason


def run(arguments: Namespace) -> int:
    store = store_of(arguments)
    outcomes = run_cycles(
        survey_of(arguments),
        arguments.cycles,
        store,
        arguments.out,
        arguments.dask,
        arguments.reason,
    )
    caution_of_unkept_reason(outcomes, arguments.reason)
    return say_outcomes(store, outcomes, arguments.json)
