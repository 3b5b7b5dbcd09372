"""Computing a stage from the tables before it, or taking it over from an earlier run."""

from functools import partial

from steelyard.errors import Problems
from steelyard.methods.diagnostics import diagnose
from steelyard.methods.estimates.table import estimate
from steelyard.methods.sweep import Execution
from steelyard.production.draft import Draft
from steelyard.progress import announce
from steelyard.schemas.recipe import BASE, ESTIMATES
from steelyard.store.restoring import stored_inputs
from steelyard.store.saving import copy_stage, save_notes, save_stage
from steelyard.survey.fitting import base_chain, outcome_notes


def _execution(stage: str) -> Execution:
    return Execution(progress=partial(announce, stage))


def _reuse(draft: Draft, stage: str) -> bool:
    for run in reversed(draft.store.runs(draft.run.value("SELECT cycle FROM run"))):
        stored = run["stage_fingerprints"] or ()
        if draft.fingerprints[stage] in stored and draft.store.is_intact(run):
            copy_stage(draft.run, draft.store.path(run["run"]), stage)
            return True
    return False


def run_stage(draft: Draft, stage: str) -> None:
    announce(stage)
    if _reuse(draft, stage):
        return
    recipe = draft.recipe
    if stage == BASE:
        problems = Problems()
        chain, kind = base_chain(recipe, stored_inputs(draft.run, recipe), problems), BASE
        problems.refuse()
    else:
        settings = dict(recipe.named_steps())[stage]
        chain, kind = draft.chain().then(stage, settings), settings.kind
    chain, diagnostics = diagnose(chain, _execution(stage))
    save_stage(draft.run, chain, diagnostics, kind, draft.fingerprints[stage])
    draft.known = chain


def run_estimates(draft: Draft) -> None:
    announce(ESTIMATES)
    recipe, chain = draft.recipe, draft.chain()
    _, columns = estimate(chain, recipe.estimates, recipe.variance_names(), _execution(ESTIMATES))
    draft.run.insert("estimates", columns)
    save_notes(draft.run, ESTIMATES, outcome_notes(recipe, chain))
