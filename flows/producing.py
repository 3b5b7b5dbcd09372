"""The order of a run's tasks, here or with the heavy part done ahead on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from prefect.events.worker import EventsWorker

from steelyard.errors import SteelyardError
from steelyard.production.draft import Draft, StageFailed, drafting, release
from steelyard.production.ingest import Plan
from steelyard.production.outcomes import Outcome, failed_outcomes, settle
from steelyard.production.revision_plan import Request
from steelyard.progress import announce
from steelyard.schemas.recipe import ESTIMATES, INPUT
from steelyard.store.catalog import Store
from steelyard.tasks import run_tasks as tasks
from steelyard.tasks.defaults import named_task

Source = str | Request
"""The recipe's path for a fresh run, or the request for a revision."""
Built = Plan | SteelyardError | None

_ahead: ContextVar[dict[str, tuple[str, Callable[[], Built]]]] = ContextVar("ahead")
"""For each cycle that a worker is building: its draft, and how to wait for it."""


def _build(draft: str, cycle: str, source: Source) -> Plan | None:
    if isinstance(source, Request):
        plan = tasks.ingest_revision(draft, cycle, source)
    else:
        plan = tasks.ingest(draft, source, cycle)
    if plan and plan.stages:
        with suppress(StageFailed):
            tasks.gate(draft, INPUT)
            for name in plan.stages:
                tasks.stage(draft, name)
                tasks.gate(draft, name)
            tasks.estimate(draft)
            tasks.gate(draft, ESTIMATES)
    return plan


@named_task("build {cycle}")
def _build_on_worker(draft: str, cycle: str, source: Source) -> Built:
    Path(draft).unlink(missing_ok=True)  # A worker that died may have begun it.
    try:
        plan = _build(draft, cycle, source)
        release(draft, finished=True)
    except SteelyardError as error:
        return error
    finally:
        release(draft)
        EventsWorker.instance().wait_until_empty()
    return plan


def produce(store: Store, cycle: str, source: Source, out: str | None = None) -> Outcome:
    """Take a draft through the stages and gates, and store it however it ends."""
    with ExitStack() as stack:
        if cycle in _ahead.get({}):
            draft, wait = _ahead.get()[cycle]
            stack.callback(release, draft)
            announce(f"{cycle}: on a Dask worker")
            plan = wait()
        else:
            draft = stack.enter_context(drafting(store, cycle))
            plan = _build(draft, cycle, source)
        if isinstance(plan, SteelyardError):
            raise plan
        if plan is None:
            return Outcome(cycle)
        # This comes last, so that the cycle before is stored even if both were built at once.
        if plan.is_new and not Draft.at(draft).has_failed and (baseline := store.before(cycle)):
            with suppress(StageFailed):
                tasks.compare(draft, baseline)
        if plan.is_new:
            tasks.commit(draft, keep_refused=not (isinstance(source, Request) and source.automatic))
    try:
        problems = tuple(tasks.report(str(store.folder), plan, out))
    except SteelyardError as error:
        problems = error.problems
    return settle([Outcome(cycle, plan.run, plan.is_new, problems)])[0]


@contextmanager
def spread(dask: str | None, store: Store, cycles: Sequence[str], source: Source) -> Iterator[None]:
    """Use a Dask cluster, if one is named: for one cycle's replicates, or for whole cycles."""
    if dask is None or not cycles:
        yield
        return
    from steelyard.cluster import dask_cluster as cluster

    with cluster.connected(dask) as runner, ExitStack() as stack:
        if len(cycles) == 1:
            stack.enter_context(cluster.computing_blocks(runner))
        else:
            # Locks are always taken in one order, so that two such flows cannot block each other.
            drafts = {c: stack.enter_context(drafting(store, c)) for c in sorted(cycles)}
            recipe = source.survey if isinstance(source, Request) else source
            cluster.check_shared(runner, Path(drafts[cycles[0]]).parent, Path(recipe).absolute())
            ahead = {}
            for cycle in cycles:
                parameters = {"draft": drafts[cycle], "cycle": cycle, "source": source}
                ahead[cycle] = (
                    drafts[cycle],
                    cluster.submitted(runner, _build_on_worker, parameters),
                )
            stack.callback(_ahead.reset, _ahead.set(ahead))
        yield


def each_cycle(work: Callable[[str], Outcome], cycles: list[str]) -> list[Outcome]:
    """A cycle that fails does not stop the others, but fails the flow at the end."""
    outcomes = []
    for cycle in cycles:
        try:
            outcomes.append(work(cycle))
        except SteelyardError as error:
            outcomes += failed_outcomes(cycle, error)
    return settle(outcomes)
