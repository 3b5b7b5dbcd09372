"""One cycle on a cluster: the workers compute blocks of replicates, and need no file."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from steelyard.cluster.connection import connected
from steelyard.methods.engine.sweep import Execution
from steelyard.methods.engine.threads import map_in_order

_BATCHES_A_THREAD = 3


@contextmanager
def execution_on(address: str | None) -> Iterator[Execution]:
    """With no address, the blocks are computed on this process's threads."""
    if address is None:
        yield Execution()
        return
    with connected(address) as runner:
        yield Execution(mapper=partial(_map, runner.client))


def _map(client: Any, job: Callable[[range], Any], ranges: Sequence[range]) -> Iterator[Any]:
    """The job is a task of its own, and not scattered, so that it outlives any worker."""
    threads = max(sum(client.nthreads().values()), 1)
    size = math.ceil(len(ranges) / (_BATCHES_A_THREAD * threads))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_same, job, pure=False)
    batches = [ranges[start : start + size] for start in range(0, len(ranges), size)]
    for future in [client.submit(_compute, shared, batch, pure=False) for batch in batches]:
        yield from future.result()


def _compute(job: Callable[[range], Any], batch: Sequence[range]) -> list[Any]:
    return list(map_in_order(job, batch, threads=1))


def _same(job: Any) -> Any:
    return job
