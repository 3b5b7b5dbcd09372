"""Reweighting stored cycles whose controls have changed, and those that build on them."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from steelyard.errors import MissingInput, SteelyardError, listing
from steelyard.files.recipe_file import Survey, load_survey
from steelyard.gates.suites import check_gate_settings
from steelyard.methods.calibration.controls import Control
from steelyard.methods.sampling.fieldwork import overall_status, status_notes
from steelyard.methods.variance.applicability import check_variances
from steelyard.production.draft import Draft
from steelyard.production.ingest import begin, check_unchanged, input_files, plan_for, read_inputs
from steelyard.production.request import Plan, Request
from steelyard.production.succession import predecessor, stored_predecessor
from steelyard.report.comparison import control_changes
from steelyard.schemas.cycles import expand_cycles, split_run
from steelyard.schemas.recipe import Recipe
from steelyard.store.catalog import COMPLETED, Store, why_stale
from steelyard.store.database import Database, Row
from steelyard.store.fingerprints import Predecessor, fingerprints
from steelyard.store.restoring import (
    stored_column_hashes,
    stored_controls,
    stored_inputs,
    stored_recipe,
)
from steelyard.store.saving import copy_sample, replace_status, save_controls, save_notes
from steelyard.survey.inputs import is_used, load_controls
from steelyard.survey.notes import control_notes
from steelyard.survey.predecessor import check_predecessor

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
    follows: str | None = None
    """The cycle before, where a change in that one is a reason to revise this."""

    @property
    def is_due(self) -> bool:
        return bool(self.controls or self.follows) and not self.problems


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
    runs = [run for run in store.runs(cycle) if run["stage_fingerprints"] and not run["withdrawal"]]
    return next(reversed([run for run in runs if run["state"] == COMPLETED] or runs), None)


def stored_succession(store: Store, cycles: Sequence[str]) -> dict[str, str]:
    """For each of the cycles whose run builds on another cycle, that one."""
    before = {run["cycle"]: run["previous"] for run in store.runs()}
    return {cycle: split_run(before[cycle])[0] for cycle in cycles if before.get(cycle)}


@dataclass
class _Examined:
    revision: Revision
    survey: Survey
    """With the recipe that the revision would follow."""
    controls: list[Control] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Of the controls' reader."""
    before: Predecessor | None = None
    """What the parent built on."""


def _examine(
    store: Store, current: Survey, cycle: str, current_checks: bool = False, follows: bool = False
) -> _Examined:
    """`follows` says that the cycle before is to be revised first."""
    parent = _parent(store, cycle)
    if parent is None:
        return _Examined(Revision(cycle), current)
    with store.open(parent["run"]) as run:
        recipe, old = stored_recipe(run), stored_controls(run, only_used=True)
        hashes, before = stored_column_hashes(run), stored_predecessor(run)
        text = run.value("SELECT recipe_text FROM run")
    store.check_survey(current.recipe.survey, [recipe.survey])
    updates: Row = {"controls": current.recipe.controls}
    if current_checks:
        updates["checks"] = current.recipe.checks
    survey = replace(current, recipe=recipe.model_copy(update=updates), text=text)
    if any(source.replicates for source in current.recipe.controls):
        check_variances(survey.recipe)  # The stored recipe may take the controls as known.
    controls, notes = load_controls(survey, cycle) if recipe.calibrations() else ([], [])
    revision, taken = Revision(cycle, parent["run"]), before
    revision.controls = control_changes(old, [c for c in controls if is_used(c, recipe)])
    if before and (_is_behind(store, parent) or (follows and recipe.composites())):
        revision.follows = split_run(before.previous)[0]
        taken = replace(before, builds_on="another run")
    if revision.is_due:
        new = fingerprints(recipe, hashes, controls, taken)
        revision.reused = [s for s in recipe.stages() if new[s] in parent["stage_fingerprints"]]
        revision.recomputed = [s for s in recipe.stages() if s not in revision.reused]
    return _Examined(revision, survey, controls, notes, before)


def _is_behind(store: Store, run: Row) -> bool:
    """Whether it is stale, or else failed on a run that is no longer its predecessor's latest."""
    if run["state"] == COMPLETED:
        return bool(run["stale"])
    latest = store.latest().get(split_run(run["previous"])[0])
    return latest is None or latest["run"] != run["previous"]


def plan_revisions(store: Store, recipe: str, cycles: Sequence[str]) -> list[Revision]:
    """For the cycles, or else all, and for the later ones that build on any that is due."""
    current, asked = load_survey(recipe), stored_cycles(store, cycles)
    everything, latest = stored_cycles(store, []), store.latest()
    builds_on = stored_succession(store, everything)
    revisions: dict[str, Revision] = {}
    for cycle in everything:
        before = builds_on.get(cycle, "")
        follows = before in revisions and revisions[before].is_due
        if not (follows or cycle in asked):
            continue
        try:
            revision = _examine(store, current, cycle, follows=follows).revision
            if before not in revisions and before in latest and latest[before]["stale"]:
                raise SteelyardError(f"It builds on {before}. {why_stale(latest[before])}")
        except SteelyardError as error:
            revision = Revision(cycle, problems=list(error.problems))
        if cycle in asked or revision.follows or revision.problems:
            revisions[cycle] = revision
    return list(revisions.values())


def cycles_to_revise(revisions: Sequence[Revision]) -> list[str]:
    """Those whose controls cannot be read are among them, so that each reports its refusal."""
    return [revision.cycle for revision in revisions if revision.is_due or revision.problems]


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


def _take_sample(draft: Draft, found: _Examined, parent: str) -> None:
    recipe = found.survey.recipe
    copy_sample(draft.run, draft.store.path(parent))
    if recipe.step_statuses():
        _settle_status(draft.run, recipe)
    stored = draft.run.column("SELECT name FROM sample_columns")
    if absent := [name for name in recipe.expectation_columns() if name not in stored]:
        raise SteelyardError(f"The checks test {listing(absent)}, which {parent} lacks.")
    save_controls(draft.run, found.controls, recipe)
    save_notes(draft.run, "controls", control_notes(recipe, found.controls, found.notes))


def _read_sample_again(draft: Draft, survey: Survey, parent: str) -> None:
    """Columns may be derived from what the units bring, and the run keeps only the results."""
    with draft.store.open(parent) as run:
        stored = run.column("SELECT sha256 FROM inputs WHERE role = 'sample'")
    files: list[Row] = []
    with suppress(MissingInput):
        files = input_files(survey, draft.cycle, ("sample",))
    if [file["sha256"] for file in files] != stored:
        raise SteelyardError(
            f"The units of the cycle before have changed, so the sample must be linked again, but "
            f"its file has changed or gone since {parent}. Use `steelyard run {draft.cycle}`."
        )
    draft.run.insert_rows("inputs", files)
    read_inputs(draft, survey)
    check_unchanged(draft.run.rows("FROM inputs"))


def start_revision(draft: Draft, request: Request) -> Plan:
    """Fill the draft from the parent and the new controls, if they or the cycle before changed."""
    current, cycle = load_survey(request.survey), draft.cycle
    files = input_files(current, cycle, ("controls",))
    found = _examine(draft.store, current, cycle, request.current_checks)
    revision, survey = found.revision, found.survey
    check_unchanged(files)
    if not (revision.is_due and revision.parent):
        return Plan(None, is_new=False)
    if request.automatic:
        _check_finished(files, found.controls, revision.controls)
    check_gate_settings(survey.recipe)
    before = predecessor(draft.store, survey.recipe, cycle)
    begin(draft, survey, request, files, before, revision.parent)
    check_predecessor(survey.recipe, cycle, draft.previous)
    if before and found.before and before.links != found.before.links:
        _read_sample_again(draft, survey, revision.parent)
    else:
        _take_sample(draft, found, revision.parent)
    return replace(plan_for(draft), keeps_refusal=not request.automatic)
