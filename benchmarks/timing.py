"""Timing jobs and commands, each in a fresh process."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

Cost = dict[str, Any]


def job(kind: str, path: Path, module: str = "jobs") -> Cost:
    line = [sys.executable, "-m", f"benchmarks.{module}", kind, str(path)]
    return json.loads(subprocess.check_output(line))


def command(folder: Path, *arguments: str) -> Cost:
    """A whole `steelyard` command, with no server running and a Prefect home of its own."""
    environment = {k: v for k, v in os.environ.items() if k != "PREFECT_API_URL"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package comes compiled.
    environment["PREFECT_HOME"] = str(folder.parent / "prefect")
    start = time.perf_counter()
    line = [sys.executable, "-m", "steelyard", *arguments]
    subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True)
    return {"seconds": time.perf_counter() - start, "megabytes": 0}


def in_turn(repeats: int, **jobs: Callable[[], Cost]) -> dict[str, Cost]:
    """Median seconds and peak memory. The jobs take turns, so that a noisy minute hits them all."""
    costs: dict[str, list[Cost]] = {name: [] for name in jobs}
    for repeat in range(repeats):
        for name, run in jobs.items():
            costs[name].append(cost := run())
            print(f"  {name}, {repeat + 1} of {repeats}: {cost['seconds']:.2f} s", file=sys.stderr)
    return {
        name: runs[0]
        | {
            "seconds": median(run["seconds"] for run in runs),
            "megabytes": max(run["megabytes"] for run in runs),
        }
        for name, runs in costs.items()
    }
