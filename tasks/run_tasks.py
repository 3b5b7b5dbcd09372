"""The tasks of one cycle."""

from pathlib import Path

from prefect.artifacts import create_markdown_artifact

from steelyard.production import ingest as reading
from steelyard.production.draft import Draft
from steelyard.production.ingest import Plan
from steelyard.production.revision_plan import Request, start_revision
from steelyard.production.stages import run_estimates, run_stage
from steelyard.progress import announce
from steelyard.report.markdown import as_markdown
from steelyard.schemas.recipe import ESTIMATES
from steelyard.store.catalog import Store
from steelyard.store.stored_run import StoredWeighting
from steelyard.store.summary import summarise
from steelyard.tasks.defaults import named_task
from steelyard.tasks.events import GATE_STOPPED, RUN_REFUSED, emit


@named_task("ingest")
def ingest(draft: str, survey: str, cycle: str) -> Plan:
    announce(f"{cycle}: reading")
    return reading.ingest(Draft.at(draft), survey, cycle)


@named_task("ingest")
def ingest_revision(draft: str, cycle: str, request: Request) -> Plan | None:
    announce(f"{cycle}: comparing controls")
    return start_revision(Draft.at(draft), cycle, request)


@named_task("{name}")
def stage(draft: str, name: str) -> None:
    with Draft.at(draft).recording(name):
        run_stage(Draft.at(draft), name)


@named_task("{name} gate")
def gate(draft: str, name: str) -> None:
    # Great Expectations takes seconds to load, and a run that changes nothing needs no gate.
    from steelyard.gates.gate import judge

    with Draft.at(draft).recording(name):
        judge(Draft.at(draft).run, Draft.at(draft).recipe, name)


@named_task(ESTIMATES)
def estimate(draft: str) -> None:
    with Draft.at(draft).recording(ESTIMATES):
        run_estimates(Draft.at(draft))


@named_task("comparison gate")
def compare(draft: str, baseline: str) -> None:
    from steelyard.gates.gate import judge_changes

    with (opened := Draft.at(draft)).recording("comparison with the cycle before"):
        judge_changes(opened.run, opened.recipe, opened.store.path(baseline))


@named_task("commit")
def commit(draft: str, keep_refused: bool) -> None:
    Draft.at(draft).commit(keep_refused)


@named_task("report")
def report(store: str, plan: Plan, out: str | None) -> list[str]:
    """Tell the server of the run, export it if asked, and return why it failed."""
    with Store(Path(store)).open(plan.run) as file:
        summary = summarise(file)
    create_markdown_artifact(as_markdown(summary), "steelyard-summary", f"Run {plan.run}")
    if summary["problems"] and plan.is_new:
        payload = {key: summary[key] for key in ("run", "cycle", "failed_stage", "problems")}
        emit(GATE_STOPPED if summary["stopped"] else RUN_REFUSED, summary["survey"], {}, payload)
    if out:
        from steelyard.report.export import export, export_failure

        write = export_failure if summary["problems"] else export
        write(StoredWeighting(Store(Path(store)), plan.run), Path(out))
    return summary["problems"]
