"""Starting flows from a command or a program, with a server if there is none."""

import os
from collections.abc import Sequence
from pathlib import Path

from steelyard.errors import SteelyardError
from steelyard.orchestration.prefect_server import prefect_api
from steelyard.production.outcomes import CyclesFailed, Outcome, failed_outcomes
from steelyard.production.request import revision_request
from steelyard.progress import announce
from steelyard.schemas.cycles import DEFAULT_CYCLE, check_new_cycle, expand_cycles
from steelyard.store.catalog import Store

PathName = str | os.PathLike[str]


def _absolute(path: PathName | None) -> str | None:
    return None if path is None else str(Path(path).absolute())


def run_cycles(
    survey: PathName,
    cycles: Sequence[str],
    store: Store,
    out: PathName | None = None,
    dask: str | None = None,
    reason: str | None = None,
) -> list[Outcome]:
    """Several cycles are exported each into its own folder under `out`."""
    from steelyard.files.recipe_file import load_survey

    names = expand_cycles(cycles) or [DEFAULT_CYCLE]
    # A mistake in the recipe or in a name should not wait for a server.
    store.check_survey(load_survey(survey).recipe.survey)
    stored = {run["cycle"] for run in store.runs()}
    for name in names:
        if name not in stored:
            check_new_cycle(name)
    recipe, folder = str(Path(survey).absolute()), str(store.folder)
    announce("starting")
    with prefect_api():
        from steelyard.flows.cycle import backfill_flow, cycle_flow

        try:
            if len(cycles) > 1 or names != list(cycles or names):
                return backfill_flow(recipe, list(cycles), folder, _absolute(out), dask, reason)
            return [cycle_flow(recipe, names[0], folder, _absolute(out), dask, reason)]
        except SteelyardError as error:
            if len(names) > 1 and not isinstance(error, CyclesFailed):
                raise
            return failed_outcomes(names[0], error)


def revise_cycles(
    survey: PathName,
    cycles: Sequence[str],
    store: Store,
    reason: str | None = None,
    current_checks: bool = False,
    dask: str | None = None,
    current_recipe: bool = False,
) -> list[Outcome]:
    """The outcomes of the cycles whose controls have changed, and of those that build on them."""
    from steelyard.production.drift import caution_before_revising
    from steelyard.production.revision_plan import cycles_to_revise, plan_revisions

    request = revision_request(survey, cycles, reason, current_checks, current_recipe)
    announce("comparing controls")
    revisions = plan_revisions(store, request.survey, cycles, request)
    caution_before_revising(store, request, revisions)
    if not any(revision.is_due for revision in revisions):
        return [Outcome(r.cycle, problems=tuple(r.problems)) for r in revisions if r.problems]
    with prefect_api():
        from steelyard.flows.revision import planned_revision_flow

        try:
            return planned_revision_flow(
                cycles_to_revise(revisions), str(store.folder), request, dask
            )
        except CyclesFailed as error:
            return error.outcomes
