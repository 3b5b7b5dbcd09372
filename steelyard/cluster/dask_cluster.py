"""A Dask cluster: reaching it, checking its workers, and giving them work."""

import logging
import secrets
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from prefect import Task, get_client
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from steelyard.errors import SteelyardError
from steelyard.methods.engine.sweep import Execution
from steelyard.methods.engine.threads import available_threads, map_in_order
from steelyard.production.stages import scheduling
from steelyard.tasks.defaults import started

try:
    import distributed
    from prefect_dask.task_runners import DaskTaskRunner
except ImportError:
    raise SteelyardError(
        "Dask is not installed. In Steelyard's folder, run `pip install '.[dask]'`."
    ) from None

_PATIENCE = 30
_BATCHES_A_THREAD = 3
_MUST_MATCH = ("steelyard", "numpy", "scipy", "duckdb", "prefect")


def _versions() -> dict[str, str]:
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return {"python": python} | {name: version(name) for name in _MUST_MATCH}


def _ask(runner: DaskTaskRunner, question: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    try:
        return dict(runner.client.run(question, *arguments))
    except ImportError as error:
        raise SteelyardError(
            f"The Dask workers need Steelyard, with its dask extra: {error}."
        ) from None


@contextmanager
def connected(address: str) -> Iterator[DaskTaskRunner]:
    """`local` starts a worker process for each core, on loopback."""
    with ExitStack() as stack:
        if address == "local":
            local = distributed.LocalCluster(
                n_workers=available_threads(),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                worker_dashboard_address="127.0.0.1:0",
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(local).scheduler_address
        try:
            runner = DaskTaskRunner(address=address, client_kwargs={"timeout": _PATIENCE})
            stack.enter_context(runner).client.wait_for_workers(1, _PATIENCE)
        except (OSError, ValueError) as error:
            raise SteelyardError(
                f"No Dask scheduler with workers answers at {address}: {error}"
            ) from None
        own = _versions()
        for worker, theirs in _ask(runner, _versions).items():
            if differing := [f"{n} {theirs[n]}, not {own[n]}" for n in own if theirs[n] != own[n]]:
                raise SteelyardError(
                    f"The Dask worker {worker} has {'; '.join(differing)}. Install the same."
                )
        yield runner


def _what_is_lacking(token: Path, recipe: Path, api: str | None) -> str | None:
    try:
        token.with_suffix(".answer").write_text(token.read_text())
    except OSError:
        return f"cannot read and write the store at {token.parents[2]}. Share that folder"
    if not recipe.is_file():
        return f"cannot see {recipe}. Share the survey's folder, under the same path"
    with temporary_settings({PREFECT_API_URL: api}), get_client(sync_client=True) as client:
        if client.api_healthcheck():
            return f"cannot reach Prefect at {api}. Set PREFECT_API_URL to a server that it can"
    return None


def check_shared(runner: DaskTaskRunner, work: Path, recipe: Path) -> None:
    """Workers that build whole cycles need the files, and the Prefect server."""
    if not (api := get_current_settings().api.url):
        raise SteelyardError(
            "Dask workers need a Prefect server to report to. Set PREFECT_API_URL."
        )
    (token := work / f"{secrets.token_hex(8)}.token").write_text("shared")
    for worker, lack in _ask(runner, _what_is_lacking, token, recipe, api).items():
        if lack:
            raise SteelyardError(f"The Dask worker {worker} {lack}.")


def submitted(
    runner: DaskTaskRunner, task: Task[..., Any], parameters: dict[str, Any]
) -> Callable[[], Any]:
    """Start a task on a worker, and return how to wait for its result."""
    future = runner.submit(task, parameters)

    def result() -> Any:
        try:
            found = future.result()
        except distributed.KilledWorker:
            raise SteelyardError(
                "Dask workers died on this cycle again and again. Have they the memory?"
            ) from None
        started[str(future.task_run_id)] = None
        return found

    return result


def _compute(job: Callable[[range], Any], batch: Sequence[range]) -> list[Any]:
    return list(map_in_order(job, batch, threads=1))


def _same(job: Any) -> Any:
    return job


def _map(client: Any, job: Callable[[range], Any], ranges: Sequence[range]) -> Iterator[Any]:
    """The job is a task of its own, and not scattered, so that it outlives any worker."""
    size = -(-len(ranges) // (_BATCHES_A_THREAD * max(sum(client.nthreads().values()), 1)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_same, job, pure=False)
    batches = [ranges[start : start + size] for start in range(0, len(ranges), size)]
    for future in [client.submit(_compute, shared, batch, pure=False) for batch in batches]:
        yield from future.result()


@contextmanager
def computing_blocks(runner: DaskTaskRunner) -> Iterator[None]:
    """The workers get arrays only, and need no file."""
    token = scheduling.set(Execution(mapper=partial(_map, runner.client)))
    try:
        yield
    finally:
        scheduling.reset(token)
