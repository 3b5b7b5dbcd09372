"""The flows that reweight stored cycles on revised controls."""

from pathlib import Path

from prefect import flow
from prefect.runtime import flow_run

from steelyard.flows.producing import each_cycle, produce, spread
from steelyard.production.outcomes import Outcome
from steelyard.production.revision_plan import Request, plan_revisions
from steelyard.store.catalog import Store
from steelyard.tasks.defaults import named_task


@named_task("find changed controls")
def _cycles_to_revise(survey: str, store: str | None, cycles: list[str]) -> list[str]:
    revisions = plan_revisions(Store.at(store, survey), survey, cycles)
    return [revision.cycle for revision in revisions if revision.controls or revision.problems]


@flow(name="steelyard-revised-cycle", flow_run_name="revise {cycle}", persist_result=False)
def revised_cycle_flow(cycle: str, store: str | None, request: Request) -> Outcome:
    """The controls are compared again under the cycle's lock, so a repeat changes nothing."""
    return produce(Store.at(store, request.survey), cycle, request)


@flow(name="steelyard-revision", flow_run_name="revision", persist_result=False)
def revision_flow(
    survey: str,
    cycles: list[str] | None = None,
    store: str | None = None,
    reason: str | None = None,
    current_checks: bool = False,
    automatic: bool = False,
    dask: str | None = None,
) -> list[Outcome]:
    """Make a new run of each stored cycle whose controls have changed.

    `automatic` is for runs that nobody watches: controls that look half written make no run.
    """
    survey = str(Path(survey).absolute())
    request = Request(survey, reason or "controls changed", flow_run.id, automatic, current_checks)
    changed = _cycles_to_revise(survey, store, cycles or [])
    with spread(dask, Store.at(store, survey), changed, request):
        return each_cycle(lambda cycle: revised_cycle_flow(cycle, store, request), changed)
