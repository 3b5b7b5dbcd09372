"""The flows that weight one cycle, and many."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from prefect import flow

from steelyard.errors import SteelyardError
from steelyard.flows.outcomes import Outcome, failed_outcomes, settle
from steelyard.production.draft import StageFailed, drafting
from steelyard.production.ingest import Plan
from steelyard.schemas.cycles import check_cycle, expand_cycles
from steelyard.schemas.recipe import ESTIMATES, INPUT
from steelyard.store.catalog import Store
from steelyard.tasks import cycle as tasks


def produce(store: Store, cycle: str, start: Callable[[str], Plan], out: str | None) -> Outcome:
    """Take a draft from `start` through the stages and gates, and store it however it ends."""
    with drafting(store, cycle) as draft:
        plan = start(draft)
        if plan.stages:
            with suppress(StageFailed):
                tasks.gate(draft, INPUT)
                for name in plan.stages:
                    tasks.stage(draft, name)
                    tasks.gate(draft, name)
                tasks.estimate(draft)
                tasks.gate(draft, ESTIMATES)
        if plan.is_new:
            tasks.commit(draft)
    try:
        problems = tuple(tasks.report(str(store.folder), plan.run, out))
    except SteelyardError as error:
        problems = error.problems
    return settle([Outcome(cycle, plan.run, plan.is_new, problems)])[0]


@flow(name="steelyard-cycle", flow_run_name="cycle {cycle}", persist_result=False)
def cycle_flow(
    survey: str, cycle: str = "default", store: str | None = None, out: str | None = None
) -> Outcome:
    """Weight one cycle into the store."""
    name = check_cycle(cycle)
    return produce(Store.at(store, survey), name, lambda d: tasks.ingest(d, survey, name), out)


@flow(name="steelyard-backfill", flow_run_name="backfill {cycles}", persist_result=False)
def backfill_flow(
    survey: str, cycles: list[str], store: str | None = None, out: str | None = None
) -> list[Outcome]:
    """Weight several cycles or ranges of months. One that fails does not stop the others."""
    outcomes = []
    for cycle in expand_cycles(cycles):
        try:
            outcomes.append(cycle_flow(survey, cycle, store, out and str(Path(out, cycle))))
        except SteelyardError as error:
            outcomes += failed_outcomes(cycle, error)
    return settle(outcomes)
