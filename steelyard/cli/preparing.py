"""Commands that help to get a recipe right, and store nothing."""

import os
from argparse import Namespace
from pathlib import Path

from steelyard.cli.options import refuse_options, store_of, survey_of
from steelyard.cli.output import say, say_json
from steelyard.errors import Problems, SteelyardError, counted, listing
from steelyard.files.atomic_writes import write_text
from steelyard.files.formats.readers import read_file
from steelyard.files.recipe_file import load_survey
from steelyard.files.table import Wanted
from steelyard.gates.suites import check_gate_settings
from steelyard.schemas.cycles import check_cycle
from steelyard.schemas.json_schema import recipe_schema
from steelyard.schemas.sources import SourceSettings
from steelyard.survey.recipe_template import Draft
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
    units, replicates = len(result.chain.units), len(result.chain.replicates)
    say(
        f"No problems: {counted(units, 'unit')} can be weighted, in the full sample and in "
        f"{counted(replicates, 'replicate')}.",
        *(f"Note: {note}" for note in result.notes),
    )


def init(arguments: Namespace) -> None:
    refuse_options(arguments, "a draft stores nothing", "store")
    recipe, sample = survey_of(arguments), Path(arguments.sample)
    settings = SourceSettings(sheet=arguments.sheet, table=arguments.table)
    draft = Draft(read_file(sample, "sample", Wanted(everything=True), settings))
    controls, schema = recipe.with_name("controls.csv"), recipe.with_name("recipe.schema.json")
    if controls.exists():
        controls = recipe.with_name("controls_template.csv")
    source = settings.model_copy(
        update={"file": Path(os.path.relpath(sample, recipe.parent)).as_posix()}
    )
    name = recipe.absolute().parent.name or "survey"
    texts = {recipe: draft.recipe(name, source, controls.name, schema.name)}
    if draft.margins:
        texts[controls] = draft.controls()
    if taken := [path for path in texts if path.exists()]:
        raise SteelyardError(f"{taken[0]} already exists. Move it, or name another `--survey`.")
    if not schema.exists():
        texts[schema] = recipe_schema()
    for path, text in texts.items():
        write_text(path, text)
    if arguments.json:
        say_json({"files": list(texts)})
    else:
        say(
            f"Wrote {listing(list(texts))}.",
            f"Finish {recipe} as its comments say, then run `steelyard check`.",
        )
