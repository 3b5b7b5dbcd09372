"""Computing a stage from the tables before it, or taking it over from an earlier run."""

from contextvars import ContextVar
from dataclasses import replace
from functools import partial

from steelyard.errors import Problems
from steelyard.methods.engine.diagnostics import diagnose
from steelyard.methods.engine.sweep import Execution
from steelyard.methods.estimates.rows import analyse, precision_notes, tabulate
from steelyard.methods.estimates.stage_effects import influential_psus, stage_effect
from steelyard.methods.estimates.targets import build_targets
from steelyard.production.draft import Draft
from steelyard.progress import announce
from steelyard.schemas.recipe import BASE, ESTIMATES
from steelyard.store.restoring import stored_inputs
from steelyard.store.saving import copy_stage, save_notes, save_stage
from steelyard.survey.assembly import base_chain, outcome_notes
from steelyard.survey.remedies import suggesting_fay

scheduling: ContextVar[Execution] = ContextVar("scheduling", default=Execution())  # noqa: B039
"""Blocks of replicates are computed on this process's threads, unless a flow says otherwise."""


def _execution(stage: str) -> Execution:
    return replace(scheduling.get(), progress=partial(announce, stage))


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
    with suggesting_fay(recipe, chain):
        chain, diagnostics = diagnose(chain, _execution(stage))
    save_stage(draft.run, chain, diagnostics, kind, draft.fingerprints[stage])
    draft.known = chain


def run_estimates(draft: Draft) -> None:
    announce(ESTIMATES)
    recipe, chain = draft.recipe, draft.chain()
    if recipe.estimates:
        reused, stages = (
            draft.run.column("SELECT DISTINCT stage FROM stage_estimates"),
            recipe.stages(),
        )
        for count, stage in enumerate(stages):
            if stage in reused and stage != stages[-1]:
                continue
            so_far = chain.upto(count)
            analysis = analyse(
                so_far, build_targets(so_far, recipe.estimates), _execution(ESTIMATES)
            )
            smooth = not any(step.why_not_linearizable for _, step in recipe.named_steps()[:count])
            if stage not in reused:
                draft.run.insert("stage_estimates", stage_effect(analysis, smooth), stage=stage)
        estimates = tabulate(analysis, recipe.variance_names(), recipe.release)
        draft.run.insert("estimates", estimates)
        save_notes(draft.run, ESTIMATES, precision_notes(estimates))
        draft.run.insert("influences", influential_psus(chain, recipe.estimates))
    save_notes(draft.run, ESTIMATES, outcome_notes(recipe, chain))
