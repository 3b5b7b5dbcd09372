"""Reading everything that a cycle needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from steelyard.errors import Problems, SteelyardError
from steelyard.files.controls import read_controls
from steelyard.files.readers import read_file, read_frame
from steelyard.files.recipe_file import Survey
from steelyard.files.sample import Sample, clean_sample, columns_to_load
from steelyard.files.table import Table
from steelyard.methods.controls import Control
from steelyard.schemas.recipe import Recipe, SourceSettings


@dataclass(eq=False)
class Inputs:
    sample: Sample
    controls: list[Control]
    sample_notes: list[str] = field(default_factory=list)
    control_notes: list[str] = field(default_factory=list)


def _read(
    survey: Survey, source: Any, cycle: str, role: str, names: Sequence[str] | None = None
) -> Table:
    if isinstance(source, SourceSettings):
        return read_file(survey.path(source, cycle), role, names)
    if isinstance(source, str | PathLike):
        return read_file(Path(source), role, names)
    return read_frame(source, role, names)


def load_controls(survey: Survey, cycle: str, given: Any = None) -> tuple[list[Control], list[str]]:
    """The cycle's controls, and what was assumed in reading them."""
    sources = survey.recipe.controls if given is None else given
    sources = sources if isinstance(sources, list | tuple) else [sources]
    if survey.recipe.calibrations() and not sources:
        raise SteelyardError("The recipe has a `calibrate` step, but no `controls` file.")
    controls, notes, problems = [], [], Problems()
    for source in sources:
        with problems.collect():
            table = _read(survey, source, cycle, "controls")
            controls += read_controls(table, cycle)
            notes += table.notes
    problems.refuse()
    return controls, notes


def load_inputs(
    survey: Survey, cycle: str, problems: Problems, sample: Any = None, controls: Any = None
) -> Inputs:
    """Adds to `problems` whatever still lets the rest be checked, and refuses otherwise."""
    recipe, inputs = survey.recipe, None
    with problems.collect():
        source = recipe.sample if sample is None else sample
        if source is None:
            raise SteelyardError("The recipe names no `sample` file.")
        table = _read(survey, source, cycle, "sample", columns_to_load(recipe))
        inputs = Inputs(clean_sample(table, recipe, problems), [], table.notes)
    with problems.collect():
        rows, notes = load_controls(survey, cycle, controls)
        if inputs:
            inputs.controls, inputs.control_notes = rows, notes
    if inputs is None:
        problems.refuse()
    assert inputs
    return inputs


def is_used(control: Control, recipe: Recipe) -> bool:
    blocks = (block for step in recipe.calibrations() for block in step.control_blocks())
    return any(control.belongs_to(by, of) for by, of in blocks)
