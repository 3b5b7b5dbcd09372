"""Weighting in memory, with no server and no store."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from typing import Any

from steelyard.errors import Problems
from steelyard.files.recipe_file import Survey, load_survey
from steelyard.methods.engine.sweep import Execution
from steelyard.progress import announce
from steelyard.schemas.cycles import check_cycle
from steelyard.survey.assembly import final_estimates, fit_full_sample
from steelyard.survey.inputs import load_inputs
from steelyard.survey.notes import input_notes
from steelyard.survey.result import Result
from steelyard.survey.weighting import ComputedWeighting, Weighting


def weigh(
    recipe: str | PathLike[str] | Mapping[str, Any],
    cycle: str | None = None,
    *,
    sample: Any = None,
    controls: Any = None,
) -> Result:
    """Weight one cycle, redoing every step in every replicate.

    `recipe` is a YAML file or the same content as a dictionary. `sample` and `controls`, as
    data frames or paths, take the place of the files that the recipe names. Anything that would
    make the mathematics wrong raises `SteelyardError`.
    """
    survey = load_survey(recipe)
    weighting = weigh_survey(survey, check_cycle(cycle), Problems(), sample, controls)
    if survey.recipe.given("checks"):
        weighting.notes.append("The recipe's `checks` are gates of a run, and were not applied.")
    return Result(weighting)


def weigh_survey(
    survey: Survey, cycle: str, problems: Problems, sample: Any = None, controls: Any = None
) -> Weighting:
    recipe = survey.recipe
    inputs = load_inputs(survey, cycle, problems, sample, controls)
    chain = fit_full_sample(recipe, inputs, problems)
    execution = Execution(progress=partial(announce, "replicates"))
    estimates = final_estimates(recipe, chain, execution)
    notes = [note for part in input_notes(recipe, inputs).values() for note in part]
    notes += [note for stage in estimates.chain.stages for note in stage.notes]
    notes += estimates.notes
    return ComputedWeighting(recipe, cycle, notes, estimates.chain, estimates.table)
