"""The flow that watches the controls. It runs often, so it loads little."""

from prefect import flow

from steelyard.store.catalog import Store
from steelyard.tasks.file_watch import look_at_controls


@flow(name="steelyard-watcher", flow_run_name="watch controls", persist_result=False)
def watcher_flow(survey: str, store: str | None = None) -> list[str]:
    """Emit an event if the controls of stored cycles have changed, and return those cycles."""
    return look_at_controls(survey, str(Store.at(store, survey).folder))
