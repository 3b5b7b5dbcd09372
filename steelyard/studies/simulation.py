"""Running experiments on all cores. Each sample has its own seed, so their number is immaterial."""

import multiprocessing
import os
import signal
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial

import numpy as np

from steelyard.errors import SteelyardError
from steelyard.methods.engine.threads import available_threads, single_threaded_blas
from steelyard.progress import announce
from steelyard.studies.experiment import Experiment
from steelyard.studies.performance import Table
from steelyard.studies.weighing import Trial

_BATCH = 25
_WORTH_PROCESSES = 500
"""Fewer samples than this are done before other processes would have started."""

Batch = tuple[int, int, range]
"""An experiment's position, the seed, and the numbers of some samples."""

_in_worker: list[Experiment] = []


def simulate(
    experiments: Sequence[Experiment],
    seed: int,
    samples: int | None = None,
    processes: int | None = None,
) -> list[Table]:
    counts = [samples or experiment.samples for experiment in experiments]
    if processes is None:
        processes = available_threads() if sum(counts) >= _WORTH_PROCESSES else 1
    tables = []
    with _runner(experiments, processes) as run:
        for position, (experiment, count) in enumerate(zip(experiments, counts, strict=True)):
            announce(experiment.title, 0, count)
            parts = [range(count)[start : start + _BATCH] for start in range(0, count, _BATCH)]
            trials: list[Trial] = []
            for finished in run([(position, seed, numbers) for numbers in parts]):
                trials += finished
                announce(experiment.title, len(trials), count)
            tables += experiment.tables(trials)
    return tables


def _run_batch(experiments: Sequence[Experiment], batch: Batch) -> list[Trial]:
    position, seed, numbers = batch
    experiment = experiments[position]
    stream = zlib.crc32(experiment.title.encode())
    with single_threaded_blas():
        return [
            experiment.trial(np.random.default_rng([seed, stream, number]), number)
            for number in numbers
        ]


@contextmanager
def _runner(
    experiments: Sequence[Experiment], processes: int
) -> Iterator[Callable[[list[Batch]], Iterator[list[Trial]]]]:
    if processes == 1:
        yield partial(map, partial(_run_batch, experiments))
        return
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(processes, context, _start_worker, (experiments,))
    try:
        yield partial(pool.map, _run_in_worker)
    except BrokenProcessPool:
        raise SteelyardError(
            "A process of the study ended early, perhaps for lack of memory. Run it again."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(experiments: Sequence[Experiment]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers an interrupt.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _in_worker[:] = experiments


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run_in_worker(batch: Batch) -> list[Trial]:
    return _run_batch(_in_worker, batch)
