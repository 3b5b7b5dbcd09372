"""A store of many runs, made by renaming copies of one small run."""

import shutil
from pathlib import Path

import duckdb
import yaml

from benchmarks.timing import command
from benchmarks.workload import Workload


def write_store(folder: Path, months: int) -> None:
    """One run for each month from 1900 on, all on the same controls."""
    recipe = Workload(units=8_000, replicates=100).write(folder, "1900-01")
    steps = [{"calibrate": {"method": "raking", "margins": ["region"]}}]
    changes = {"controls": "1900-01.csv", "status": None, "steps": steps}
    recipe.write_text(yaml.safe_dump(yaml.safe_load(recipe.read_text()) | changes))
    command(folder, "run", "1900-01")
    runs = folder / "store/runs"
    with duckdb.connect() as connection:
        for month in range(1, months):
            cycle = f"{1900 + month // 12}-{month % 12 + 1:02}"
            copy = shutil.copyfile(runs / "1900-01.r1.duckdb", runs / f"{cycle}.r1.duckdb")
            connection.execute(
                f"ATTACH '{copy}' AS copy; "
                f"UPDATE copy.run SET cycle = '{cycle}', run = '{cycle}.r1'; DETACH copy"
            )
    for name in ("catalog.duckdb", "log.jsonl"):
        (folder / "store" / name).unlink()
    command(folder, "runs")  # Lists them all.
