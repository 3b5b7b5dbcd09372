"""The tasks that look out for files."""

from pathlib import Path
from typing import Any

from steelyard.errors import MissingInput
from steelyard.files.recipe_file import load_survey
from steelyard.production.arrivals import ControlsRefused, check_arrived, newly_revised
from steelyard.store.catalog import Store
from steelyard.tasks.defaults import named_task
from steelyard.tasks.events import CONTROLS_CHANGED, CONTROLS_REFUSED, RECIPE, emit

_MOST_PROBLEMS = 10


def _is_late(_task: Any, _task_run: Any, state: Any) -> bool:
    return isinstance(state.data, MissingInput)


@named_task("await inputs", retry_condition_fn=_is_late)
def await_inputs(survey: str, cycle: str, store: str) -> None:
    check_arrived(survey, cycle, Store(Path(store)))


def announce_revised(survey: str, store: Store, remind: bool = False) -> list[str]:
    name = load_survey(survey).recipe.survey
    try:
        cycles = newly_revised(survey, store, remind)
    except ControlsRefused as error:
        emit(
            CONTROLS_REFUSED, name, {RECIPE: survey}, {"problems": error.problems[:_MOST_PROBLEMS]}
        )
        raise
    if cycles:
        emit(CONTROLS_CHANGED, name, {RECIPE: survey}, {"cycles": cycles})
    return cycles


@named_task("look at controls")
def look_at_controls(survey: str, store: str) -> list[str]:
    return announce_revised(survey, Store(Path(store)))
