"""Serving a survey's deployments from this process."""

import asyncio
import signal
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from prefect.events import DeploymentEventTrigger
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from steelyard.flows.cycle import backfill_flow, monthly_flow
from steelyard.flows.revision import revision_flow
from steelyard.flows.watcher import watcher_flow
from steelyard.schemas.recipe import Recipe
from steelyard.store.catalog import Store
from steelyard.store.database import Row, StoreError
from steelyard.tasks.events import CONTROLS_CHANGED, RECIPE

_AT_ONCE, _POLL_SECONDS, _GRACE = 6, 2, 10.0


def _deployments(recipe: Recipe, survey: Path, store: Store, out: str | None) -> list[Any]:
    schedule, paths = recipe.schedule, {"survey": str(survey), "store": str(store.folder)}
    name = "".join(letter if letter.isalnum() else "-" for letter in recipe.survey)
    shared: dict[str, Any] = {"name": name, "entrypoint_type": EntrypointType.MODULE_PATH}
    monthly = Cron(schedule.cron, timezone=schedule.timezone) if schedule.cron else None
    trigger = DeploymentEventTrigger(expect={CONTROLS_CHANGED}, match={RECIPE: str(survey)})
    return [
        monthly_flow.to_deployment(**shared, parameters=paths | {"out": out}, schedule=monthly),
        backfill_flow.to_deployment(**shared, parameters=paths | {"out": out}),
        watcher_flow.to_deployment(**shared, parameters=paths, interval=schedule.watch_seconds),
        revision_flow.to_deployment(
            **shared, parameters=paths | {"automatic": True}, triggers=[trigger]
        ),
    ]


def _end(processes: list[psutil.Process]) -> None:
    for send in (psutil.Process.terminate, psutil.Process.kill):
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                send(process)
        processes = psutil.wait_procs(processes, _GRACE)[1]


def serve_survey(
    recipe: Recipe,
    survey: Path,
    store: Store,
    out: str | None,
    ready: Callable[[], None],
    stored: Callable[[Row], None],
) -> None:
    """Runs until it is interrupted or terminated, and then ends the runs that it started.

    `stored` is told of each run that appears in the store.
    """
    runner = Runner(name="steelyard", limit=_AT_ONCE, query_seconds=_POLL_SECONDS)
    for deployment in _deployments(recipe, survey, store, out):
        runner.add_deployment(deployment)
    known = {run["run"] for run in store.runs()}
    earlier = psutil.Process().children(recursive=True)

    def end_runs() -> None:
        _end([p for p in psutil.Process().children(recursive=True) if p not in earlier])

    async def until_stopped() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        serving = asyncio.create_task(runner.start())
        serving.add_done_callback(lambda _: stop.set())
        while not (runner.started or serving.done()):
            await asyncio.sleep(0.05)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
        ready()
        while not stop.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), _POLL_SECONDS)
            with suppress(StoreError):
                for run in await asyncio.to_thread(store.runs):
                    if run["run"] not in known:
                        known.add(run["run"])
                        stored(run)
        serving.cancel()
        await asyncio.to_thread(end_runs)
        with suppress(asyncio.CancelledError):
            await serving

    try:
        asyncio.run(until_stopped())
    finally:
        end_runs()
