"""Reweighting stored cycles whose controls have changed."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from steelyard.errors import MissingInput, SteelyardError, listing
from steelyard.files.recipe_file import Survey, load_survey
from steelyard.gates.suites import check_gate_settings
from steelyard.methods.calibration.controls import Control
from steelyard.methods.sampling.fieldwork import overall_status, status_notes
from steelyard.methods.variance.applicability import check_variances
from steelyard.production.draft import Draft
from steelyard.production.ingest import begin, check_unchanged, input_files, plan_for
from steelyard.production.request import Plan, Request
from steelyard.report.comparison import control_changes
from steelyard.schemas.cycles import expand_cycles
from steelyard.schemas.recipe import Recipe
from steelyard.store.catalog import COMPLETED, Store
from steelyard.store.database import Database, Row, StoreError
from steelyard.store.fingerprints import fingerprints
from steelyard.store.restoring import (
    stored_column_hashes,
    stored_controls,
    stored_inputs,
    stored_recipe,
)
from steelyard.store.saving import copy_sample, replace_status, save_controls, save_notes
from steelyard.survey.inputs import is_used, load_controls
from steelyard.survey.notes import control_notes

_LONG_ENOUGH = 600.0
"""Seconds after which a file that lacks its last line break is taken to be finished."""


@dataclass
class Revision:
    """What revising one cycle would do."""

    cycle: str
    parent: str | None = None
    controls: list[Row] = field(default_factory=list)
    reused: list[str] = field(default_factory=list)
    recomputed: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def stored_cycles(store: Store, cycles: Sequence[str]) -> list[str]:
    """Those of the cycles that the store has, in order. A range may have gaps; a name may not."""
    stored, asked = list(dict.fromkeys(run["cycle"] for run in store.runs())), expand_cycles(cycles)
    if absent := [name for name in cycles if not set(expand_cycles([name])) & set(stored)]:
        raise SteelyardError(f"The store {store.folder} has no run of {listing(absent)}.")
    if not stored:
        raise SteelyardError(f"The store {store.folder} has no runs to revise.")
    return [cycle for cycle in stored if cycle in asked or not asked]


def _parent(store: Store, cycle: str) -> Row | None:
    """The latest completed run; failing that, the latest that got as far as its base weights."""
    runs = [run for run in store.runs(cycle) if run["stage_fingerprints"]]
    return next(reversed([run for run in runs if run["state"] == COMPLETED] or runs), None)


def _examine(
    store: Store, current: Survey, cycle: str, current_checks: bool = False
) -> tuple[Revision, Survey, list[Control], list[str]]:
    """The revision, the recipe that it would follow, the new controls and their reader's notes."""
    parent = _parent(store, cycle)
    if parent is None:
        return Revision(cycle), current, [], []
    with store.open(parent["run"]) as run:
        recipe, before = stored_recipe(run), stored_controls(run, only_used=True)
        hashes = stored_column_hashes(run)
        text = run.value("SELECT recipe_text FROM run")
    store.check_survey(current.recipe.survey, [recipe.survey])
    updates: Row = {"controls": current.recipe.controls}
    if current_checks:
        updates["checks"] = current.recipe.checks
    survey = replace(current, recipe=recipe.model_copy(update=updates), text=text)
    if any(source.replicates for source in current.recipe.controls):
        check_variances(survey.recipe)  # The stored recipe may take the controls as known.
    controls, notes = load_controls(survey, cycle) if recipe.calibrations() else ([], [])
    revision = Revision(cycle, parent["run"])
    revision.controls = control_changes(before, [c for c in controls if is_used(c, recipe)])
    if revision.controls:
        new = fingerprints(recipe, hashes, controls)
        revision.reused = [s for s in recipe.stages() if new[s] in parent["stage_fingerprints"]]
        revision.recomputed = [s for s in recipe.stages() if s not in revision.reused]
    return revision, survey, controls, notes


def plan_revisions(store: Store, recipe: str, cycles: Sequence[str]) -> list[Revision]:
    current, revisions = load_survey(recipe), []
    for cycle in stored_cycles(store, cycles):
        try:
            revisions.append(_examine(store, current, cycle)[0])
        except SteelyardError as error:
            revisions.append(Revision(cycle, problems=list(error.problems)))
    return revisions


def cycles_to_revise(revisions: Sequence[Revision]) -> list[str]:
    """Those whose controls cannot be read are among them, so that each reports its refusal."""
    return [revision.cycle for revision in revisions if revision.controls or revision.problems]


def _check_finished(files: list[Row], controls: list[Control], changes: list[Row]) -> None:
    """A number cut short in the last line of a file would read as a valid, smaller one."""
    changed = {change["control"] for change in changes}
    for path in (Path(file["file"]) for file in files):
        own = [control for control in controls if control.place.startswith(f"{path.name},")]
        if (
            path.suffix.lower() in (".csv", ".tsv", ".txt")
            and own
            and own[-1].label in changed
            and not path.read_bytes().rstrip(b"\0").endswith((b"\n", b"\r"))
            and time.time() - path.stat().st_mtime < _LONG_ENOUGH
        ):
            raise MissingInput(f"{path} ends in the middle of a line, so it may be half written.")


def _settle_status(run: Database, recipe: Recipe) -> None:
    """The parent may have read several columns of outcomes by an earlier version's rule."""
    sample = stored_inputs(run, recipe).sample
    replace_status(run, overall_status(sample, recipe))
    known = run.column("SELECT note FROM notes")
    save_notes(run, "sample", [note for note in status_notes(sample, recipe) if note not in known])


def start_revision(draft: Draft, request: Request) -> Plan:
    """Fill the draft from the parent and the new controls, if any of them has changed."""
    current, cycle = load_survey(request.survey), draft.cycle
    files = input_files(current, cycle, ("controls",))
    revision, survey, controls, notes = _examine(
        draft.store, current, cycle, request.current_checks
    )
    check_unchanged(files)
    if not (revision.controls and revision.parent):
        return Plan(None, is_new=False)
    if request.automatic:
        _check_finished(files, controls, revision.controls)
    if not draft.store.is_intact(draft.store.find(revision.parent)):
        raise StoreError(f"The file of run {revision.parent} has been changed. Restore it.")
    check_gate_settings(survey.recipe)
    begin(draft, survey, request, files, revision.parent)
    copy_sample(draft.run, draft.store.path(revision.parent))
    if survey.recipe.step_statuses():
        _settle_status(draft.run, survey.recipe)
    stored = draft.run.column("SELECT name FROM sample_columns")
    if absent := [name for name in survey.recipe.expectation_columns() if name not in stored]:
        raise SteelyardError(f"The checks test {listing(absent)}, which {revision.parent} lacks.")
    save_controls(draft.run, controls, survey.recipe)
    save_notes(draft.run, "controls", control_notes(survey.recipe, controls, notes))
    return replace(plan_for(draft), keeps_refusal=not request.automatic)
