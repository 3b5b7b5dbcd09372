"""The flows that weight one cycle, and many."""

from pathlib import Path

from prefect import flow
from prefect.runtime import flow_run

from steelyard.files.recipe_file import load_survey
from steelyard.flows.producing import each_cycle, produce, spread
from steelyard.production.outcomes import Outcome
from steelyard.schemas.cycles import check_cycle, expand_cycles
from steelyard.store.catalog import Store
from steelyard.tasks.file_watch import await_inputs


@flow(name="steelyard-cycle", flow_run_name="cycle {cycle}", persist_result=False)
def cycle_flow(
    survey: str,
    cycle: str = "default",
    store: str | None = None,
    out: str | None = None,
    dask: str | None = None,
) -> Outcome:
    """Weight one cycle into the store."""
    name, place = check_cycle(cycle), Store.at(store, survey)
    with spread(dask, place, [name], survey):
        return produce(place, name, survey, out)


@flow(name="steelyard-backfill", flow_run_name="backfill {cycles}", persist_result=False)
def backfill_flow(
    survey: str,
    cycles: list[str],
    store: str | None = None,
    out: str | None = None,
    dask: str | None = None,
) -> list[Outcome]:
    """Weight several cycles or ranges of months, exporting each into its own folder of `out`."""
    names, recipe = expand_cycles(cycles), str(Path(survey).absolute())

    def work(cycle: str) -> Outcome:
        return cycle_flow(recipe, cycle, store, out and str(Path(out, cycle)))

    with spread(dask, Store.at(store, survey), names, recipe):
        return each_cycle(work, names)


@flow(name="steelyard-monthly", flow_run_name="monthly cycle", persist_result=False)
def monthly_flow(survey: str, store: str | None = None, out: str | None = None) -> Outcome:
    """Weight the cycle that the scheduled date implies, waiting for inputs that are late."""
    schedule = load_survey(survey).recipe.schedule
    cycle = schedule.cycle_at(flow_run.scheduled_start_time)
    delay = 60 * schedule.retry_minutes
    await_inputs.with_options(retries=schedule.retries, retry_delay_seconds=delay)(survey, cycle)
    return cycle_flow(survey, cycle, store, out and str(Path(out, cycle)))
