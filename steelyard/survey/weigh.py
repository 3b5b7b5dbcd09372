"""Weighting in memory, with no server and no store."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from typing import Any

from steelyard.errors import Problems
from steelyard.files.recipe_file import Survey, load_survey
from steelyard.methods.engine.sweep import Execution
from steelyard.methods.estimates.rows import estimate, precision_notes
from steelyard.progress import announce
from steelyard.schemas.cycles import check_cycle
from steelyard.survey.assembly import control_notes, fit_full_sample, outcome_notes, sample_notes
from steelyard.survey.inputs import load_inputs
from steelyard.survey.remedies import suggesting_fay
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
    with suggesting_fay(recipe, chain):
        chain, estimates = estimate(
            chain, recipe.estimates, recipe.variance_names(), execution, recipe.release
        )
    notes = sample_notes(recipe, inputs)
    notes += control_notes(recipe, inputs.controls, inputs.control_notes)
    notes += [note for stage in chain.stages for note in stage.notes]
    notes += outcome_notes(recipe, chain) + precision_notes(estimates)
    return ComputedWeighting(recipe, cycle, notes, chain, estimates)
