"""Writing a run's weights and estimates to files."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import csv, parquet

from steelyard.errors import SteelyardError
from steelyard.files.durable import replacing
from steelyard.progress import announce
from steelyard.report.pages import write_page
from steelyard.report.run_report import run_report
from steelyard.store.stored_run import StoredRun
from steelyard.survey.result import replicate_blocks, replicate_columns

REPORT = "report.html"
_REPLICATE_FILES = ("replicate_weights.parquet", "replicate_design.json")


def export(run: StoredRun, folder: Path) -> list[Path]:
    """Write every file under a temporary name first, so that a failure leaves the old set whole."""
    tables = {"weights.csv": run.weights, "estimates.csv": run.estimates}
    names = [*tables, REPORT, *(_REPLICATE_FILES if len(run._chain.replicates) else ())]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            paths = {name: stack.enter_context(replacing(folder / name)) for name in names}
            for name, frame in tables.items():
                csv.write_csv(pa.Table.from_pandas(frame, preserve_index=False), paths[name])
            paths[REPORT].write_text(run_report(run._store, run.name), encoding="utf-8")
            if len(run._chain.replicates):
                _write_replicates(run, paths["replicate_weights.parquet"])
                text = json.dumps(_design(run), indent=2)
                paths["replicate_design.json"].write_text(text + "\n", encoding="utf-8")
        # Replicates left from another run would pass for this one's.
        for name in set(_REPLICATE_FILES) - set(names):
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise SteelyardError(f"{folder} cannot be written: {error.strerror or error}.") from None
    return [folder / name for name in names]


def export_failure(run: StoredRun, folder: Path) -> None:
    """A failed run has only its report, which must not pass for that of earlier weights."""
    name = f"report-{run.name}.html" if any(folder.glob("weights.*")) else REPORT
    write_page(folder / name, run_report(run._store, run.name))


def _write_replicates(run: StoredRun, path: Path) -> None:
    columns, ids = replicate_columns(run._chain), run._ids
    schema = pa.schema([(run._recipe.design.id, ids.type), *((c, pa.float64()) for c in columns)])
    options = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}
    with parquet.ParquetWriter(path, schema, use_byte_stream_split=columns, **options) as writer:
        for units, block in replicate_blocks(run._chain):
            writer.write_table(pa.table([ids[units], *block.T], schema=schema))
            announce("export", units.stop, len(ids))


def _design(run: StoredRun) -> dict[str, Any]:
    replicates = run._chain.replicates
    return {
        "run": run.name,
        "id": run._recipe.design.id,
        "method": replicates.method,
        "count": len(replicates),
        "centre": replicates.centre,
        "df": int(replicates.degrees_of_freedom),
        "scales": replicates.scales.tolist(),
    }
