"""Twelve months: twelve `run` commands against one `revise`.

Usage: python -m benchmarks.revision
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.workload import Workload

MONTHS = [f"2026-{month:02}" for month in range(1, 13)]


def timed(folder: Path, *arguments: str) -> float:
    environment = {k: v for k, v in os.environ.items() if k != "PREFECT_API_URL"}
    environment["PREFECT_HOME"] = str(folder / "prefect")
    start = time.perf_counter()
    command = [sys.executable, "-m", "steelyard", *arguments]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for seed, month in enumerate(MONTHS):
            Workload().write(folder, month, seed)
        timed(folder, "run", MONTHS[0], "--store", "warm-up")
        runs = sum(timed(folder, "run", month) for month in MONTHS)
        for seed, month in enumerate(MONTHS):
            Workload().write(folder, month, seed, growth=1.01)
        revision = timed(folder, "revise")
        sizes = [path.stat().st_size for path in (folder / "store/runs").iterdir()]
        assert len(sizes) == 2 * len(MONTHS)
    print(f"twelve `run` commands: {runs:.0f} s")
    print(f"one `revise`: {revision:.0f} s, or {revision / runs:.2f} of that")
    print(f"a run's file: {sum(sizes) / len(sizes) / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
