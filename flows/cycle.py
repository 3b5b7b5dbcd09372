"""The flows that weight one cycle, and many."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from prefect import flow
from prefect.runtime import flow_run

from steelyard.errors import SteelyardError
from steelyard.files.recipe_file import load_survey
from steelyard.flows.outcomes import Outcome, failed_outcomes, settle
from steelyard.production.draft import StageFailed, drafting
from steelyard.production.ingest import Plan
from steelyard.schemas.cycles import check_cycle, expand_cycles
from steelyard.schemas.recipe import ESTIMATES, INPUT
from steelyard.store.catalog import Store
from steelyard.tasks import cycle as tasks
from steelyard.tasks.watching import await_inputs


def produce(
    store: Store,
    cycle: str,
    start: Callable[[str], Plan | None],
    out: str | None = None,
    keep_refused: bool = True,
) -> Outcome:
    """Take a draft from `start` through the stages and gates, and store it however it ends."""
    with drafting(store, cycle) as draft:
        if (plan := start(draft)) is None:
            return Outcome(cycle)
        if plan.stages:
            with suppress(StageFailed):
                tasks.gate(draft, INPUT)
                for name in plan.stages:
                    tasks.stage(draft, name)
                    tasks.gate(draft, name)
                tasks.estimate(draft)
                tasks.gate(draft, ESTIMATES)
        if plan.is_new:
            tasks.commit(draft, keep_refused)
    try:
        problems = tuple(tasks.report(str(store.folder), plan, out))
    except SteelyardError as error:
        problems = error.problems
    return settle([Outcome(cycle, plan.run, plan.is_new, problems)])[0]


def each_cycle(work: Callable[[str], Outcome], cycles: list[str]) -> list[Outcome]:
    """A cycle that fails does not stop the others, but fails the flow at the end."""
    outcomes = []
    for cycle in cycles:
        try:
            outcomes.append(work(cycle))
        except SteelyardError as error:
            outcomes += failed_outcomes(cycle, error)
    return settle(outcomes)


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
    """Weight several cycles or ranges of months, exporting each into its own folder of `out`."""

    def work(cycle: str) -> Outcome:
        return cycle_flow(survey, cycle, store, out and str(Path(out, cycle)))

    return each_cycle(work, expand_cycles(cycles))


@flow(name="steelyard-monthly", flow_run_name="monthly cycle", persist_result=False)
def monthly_flow(survey: str, store: str | None = None, out: str | None = None) -> Outcome:
    """Weight the cycle that the scheduled date implies, waiting for inputs that are late."""
    schedule = load_survey(survey).recipe.schedule
    cycle = schedule.cycle_at(flow_run.scheduled_start_time)
    delay = 60 * schedule.retry_minutes
    await_inputs.with_options(retries=schedule.retries, retry_delay_seconds=delay)(survey, cycle)
    return cycle_flow(survey, cycle, store, out and str(Path(out, cycle)))
