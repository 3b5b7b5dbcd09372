"""Commands that help to get a recipe right, and store nothing."""

from argparse import Namespace

from steelyard.cli.options import store_of, survey_of
from steelyard.cli.output import say, say_json
from steelyard.errors import Problems, counted
from steelyard.files.recipe_file import load_survey
from steelyard.gates.suites import check_gate_settings
from steelyard.schemas.cycles import check_cycle
from steelyard.survey.weigh import weigh_survey


def check(arguments: Namespace) -> None:
    survey, problems = load_survey(survey_of(arguments)), Problems()
    cycle, store = check_cycle(arguments.cycle), store_of(arguments)
    with problems.collect():
        check_gate_settings(survey.recipe)
    with problems.collect():
        store.check_survey(survey.recipe.survey, [run["survey"] for run in store.runs()])
    result = weigh_survey(survey, cycle, problems)
    if arguments.json:
        say_json({"cycle": cycle, "problems": [], "notes": result.notes})
        return
    units, replicates = len(result.weights), len(result._chain.replicates)
    say(
        f"No problems: {counted(units, 'unit')} can be weighted, in the full sample and in "
        f"{counted(replicates, 'replicate')}.",
        *(f"Note: {note}" for note in result.notes),
    )
