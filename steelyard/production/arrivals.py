"""Deciding whether inputs have arrived, and whether controls have been revised."""

import hashlib
import json
import time
from pathlib import Path

from steelyard.errors import MissingInput, SteelyardError
from steelyard.files.atomic_writes import replacing
from steelyard.files.recipe_file import Survey, load_survey
from steelyard.store.catalog import Store
from steelyard.store.database import storage

QUIET = 3.0
"""Seconds for which a file must not have changed."""
_REMINDER = 3600.0
"""Seconds after which a change that is still not revised is announced again."""


def _state(paths: list[Path]) -> str:
    stamps = [(str(p), p.exists() and (p.stat().st_size, p.stat().st_mtime_ns)) for p in paths]
    return hashlib.sha256(json.dumps(stamps).encode()).hexdigest()


def _is_quiet(paths: list[Path]) -> bool:
    before = _state(paths)
    time.sleep(QUIET)
    return _state(paths) == before


def _controls(survey: Survey, cycles: list[str]) -> list[Path]:
    return sorted({survey.path(s, cycle) for s in survey.recipe.controls for cycle in cycles})


def check_arrived(recipe: str, cycle: str, store: Store) -> None:
    """Raises MissingInput while waiting could help. Bad data is left for the run to record."""
    from steelyard.production.ingest import check_no_newcomer, input_files
    from steelyard.production.succession import run_before
    from steelyard.survey.inputs import load_controls

    survey = load_survey(recipe)
    run_before(store, survey.recipe, cycle)
    files = input_files(survey, cycle, ("sample", "controls"))
    if not _is_quiet([Path(file["file"]) for file in files]):
        raise MissingInput(f"The inputs of {cycle} are still being written.")
    check_no_newcomer(survey, cycle, files)
    try:
        load_controls(survey, cycle)
    except SteelyardError as error:
        if isinstance(error, MissingInput):
            raise


def newly_revised(recipe: str, store: Store) -> list[str]:
    """The cycles that are due for revision, unless that was announced within the hour."""
    if not store.runs():
        return []
    # Watchers that overlap take turns, so that only the first announces a change.
    with store.locked("watcher"):
        return _newly_revised(recipe, store)


def _newly_revised(recipe: str, store: Store) -> list[str]:
    cycles = list(dict.fromkeys(run["cycle"] for run in store.runs()))
    paths, record = _controls(load_survey(recipe), cycles), store.folder / "watched.txt"
    state = _state(paths) + _state([store.path(run["run"]) for run in store.latest().values()])
    recent = record.exists() and time.time() - record.stat().st_mtime < _REMINDER
    if not paths or (recent and record.read_text() == state) or not _is_quiet(paths):
        return []
    from steelyard.production.revision_plan import plan_revisions

    revisions = plan_revisions(store, recipe, [])
    with storage(record), replacing(record) as temporary:
        temporary.write_text(state)
    changed = [revision.cycle for revision in revisions if revision.is_due]
    problems = [f"{r.cycle}: {problem}" for r in revisions for problem in r.problems]
    if problems and not changed:
        raise SteelyardError(*problems)
    return changed
