"""The tasks of one cycle."""

from pathlib import Path

from prefect.artifacts import create_markdown_artifact

from steelyard.production import ingest as reading
from steelyard.production.draft import Draft
from steelyard.production.ingest import Plan
from steelyard.production.stages import run_estimates, run_stage
from steelyard.progress import announce
from steelyard.report.export import export as export_run
from steelyard.report.markdown import as_markdown
from steelyard.report.summary import summarise
from steelyard.schemas.recipe import ESTIMATES
from steelyard.store.catalog import Store
from steelyard.store.stored_run import StoredRun
from steelyard.tasks.defaults import named_task


@named_task("ingest")
def ingest(draft: str, survey: str, cycle: str) -> Plan:
    announce(f"{cycle}: reading")
    return reading.ingest(Draft.at(draft), survey, cycle)


@named_task("{name}")
def stage(draft: str, name: str) -> None:
    with Draft.at(draft).recording(name):
        run_stage(Draft.at(draft), name)


@named_task("{name} gate")
def gate(draft: str, name: str) -> None:
    # Great Expectations takes seconds to load, and a run that changes nothing needs no gate.
    from steelyard.gates.judging import judge

    with Draft.at(draft).recording(name):
        judge(Draft.at(draft).run, Draft.at(draft).recipe, name)


@named_task(ESTIMATES)
def estimate(draft: str) -> None:
    with Draft.at(draft).recording(ESTIMATES):
        run_estimates(Draft.at(draft))


@named_task("commit")
def commit(draft: str) -> None:
    Draft.at(draft).commit()


@named_task("report")
def report(store: str, run: str, out: str | None) -> list[str]:
    """Attach the run's summary to the flow run, export if asked, and return why the run failed."""
    with Store(Path(store)).open(run) as file:
        summary = summarise(file)
    create_markdown_artifact(as_markdown(summary), "steelyard-summary", f"Run {run}")
    if out and not summary["problems"]:
        export_run(StoredRun(Store(Path(store)), run), Path(out))
    return summary["problems"]
