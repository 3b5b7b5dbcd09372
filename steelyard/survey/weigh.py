"""Weighting in memory, with no server and no store."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from steelyard.errors import Problems
from steelyard.files.recipe_file import load_survey
from steelyard.methods.estimates.table import estimate
from steelyard.schemas.cycles import check_cycle
from steelyard.survey.fitting import fit_full_sample, input_notes, outcome_notes
from steelyard.survey.inputs import load_inputs
from steelyard.survey.result import Result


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
    survey, problems = load_survey(recipe), Problems()
    settings = survey.recipe
    inputs = load_inputs(survey, check_cycle(cycle), problems, sample, controls)
    chain = fit_full_sample(settings, inputs, problems)
    chain, estimates = estimate(chain, settings.estimates, settings.variance_names())
    notes = input_notes(settings, inputs)
    notes += [note for stage in chain.stages for note in stage.step.notes]
    notes += outcome_notes(settings, chain)
    if settings.given("checks"):
        notes.append("The recipe's `checks` are gates of `steelyard run`, and were not applied.")
    return Result(settings, chain, estimates, notes)
