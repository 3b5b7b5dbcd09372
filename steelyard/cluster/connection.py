"""Reaching a Dask cluster, and checking that its workers have the same software."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from steelyard.errors import SteelyardError
from steelyard.methods.engine.threads import available_threads

if TYPE_CHECKING:
    from prefect_dask.task_runners import DaskTaskRunner

_PATIENCE = 30
_MUST_MATCH = ("steelyard", "numpy", "scipy", "duckdb", "prefect")


def _versions() -> dict[str, str]:
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return {"python": python} | {name: version(name) for name in _MUST_MATCH}


def ask_workers(
    runner: "DaskTaskRunner", question: Callable[..., Any], *arguments: Any
) -> dict[str, Any]:
    try:
        return dict(runner.client.run(question, *arguments))
    except ImportError as error:
        raise SteelyardError(
            f"The Dask workers need Steelyard, with its dask extra: {error}."
        ) from None


@contextmanager
def connected(address: str) -> Iterator["DaskTaskRunner"]:
    """`local` starts a worker process for each core, on loopback."""
    try:
        import distributed
        from prefect_dask.task_runners import DaskTaskRunner
    except ImportError:
        raise SteelyardError(
            "Dask is not installed. In Steelyard's folder, run `pip install '.[dask]'`."
        ) from None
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
        for worker, theirs in ask_workers(runner, _versions).items():
            if differing := [f"{n} {theirs[n]}, not {own[n]}" for n in own if theirs[n] != own[n]]:
                raise SteelyardError(
                    f"The Dask worker {worker} has {'; '.join(differing)}. Install the same."
                )
        yield runner


@contextmanager
def shared_scheduler(address: str | None) -> Iterator[str | None]:
    """For cycles that follow each other, so that `local` workers are started only once."""
    if address != "local":
        yield address
        return
    with connected(address) as runner:
        yield runner.client.scheduler.address
