"""What all of Steelyard's tasks and flows have in common."""

import logging
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE

from steelyard.errors import SteelyardError

P = ParamSpec("P")
R = TypeVar("R")


def named_task(name: str, **options: Any) -> Callable[[Callable[P, R]], Task[P, R]]:
    """A task whose runs go by `name`. Steelyard's store is its cache, so Prefect's is off."""

    def decorate(function: Callable[P, R]) -> Task[P, R]:
        return Task(
            function, task_run_name=name, cache_policy=NO_CACHE, persist_result=False, **options
        )

    return decorate


def _without_traceback(record: logging.LogRecord) -> bool:
    """A refusal explains itself, and the errors behind it may name units."""
    if record.exc_info and isinstance(record.exc_info[1], SteelyardError):
        record.exc_info = None
    return True


for _name in ("prefect.flow_runs", "prefect.task_runs"):
    logging.getLogger(_name).addFilter(_without_traceback)
