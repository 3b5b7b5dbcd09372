"""Writing a run's weights and estimates to files."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from steelyard.errors import SteelyardError
from steelyard.files.atomic_writes import replacing, write_text
from steelyard.files.formats.writers import write_table, write_workbook
from steelyard.progress import announce
from steelyard.report.declarations import in_r, in_stata
from steelyard.report.run_report import run_report
from steelyard.schemas.model import as_list
from steelyard.store.stored_run import StoredWeighting
from steelyard.survey.result import Result

REPORT, DESIGN = "report.html", "replicate_design.json"
# For each format, the endings of the weights, the replicate weights and the estimates.
_ENDINGS = {
    None: ("csv", "parquet", "csv"),
    "csv": ("csv", "csv", "csv"),
    "parquet": ("parquet", "parquet", "parquet"),
    "stata": ("dta", "dta", "csv"),
    "spss": ("sav", "sav", "csv"),
    "xlsx": ("csv", "parquet", "xlsx"),
}
_TABLES = ("weights", "replicate_weights", "estimates")
_OWN = {
    *(
        f"{name}.{end}"
        for ends in _ENDINGS.values()
        for name, end in zip(_TABLES, ends, strict=True)
    ),
    *("design.R", "design.do"),
}


def _design(run: StoredWeighting, weights_file: str, replicates_file: str) -> dict[str, Any]:
    replicates, ids = run.chain.replicates, run.recipe.design.id
    return {
        "run": run.name,
        "sha256": run.entry["sha256"],
        "id": ids[0] if len(ids) == 1 else list(ids),
        "method": replicates.method,
        "count": len(replicates),
        "centre": replicates.centre,
        "df": int(replicates.degrees_of_freedom),
        "weights_file": weights_file,
        "replicates_file": replicates_file if len(replicates) else None,
        "scales": replicates.scales.tolist(),
    }


def _replicates(run: StoredWeighting) -> Iterator[pa.Table]:
    done = 0
    for part in run.replicate_tables():
        done += part.num_rows
        yield part
        del part
        announce("export", done, len(run.chain.units))


def _text(text: str) -> Callable[[Path], object]:
    return lambda path: path.write_text(text, encoding="utf-8")


def _frame(frame: pd.DataFrame) -> Callable[[Path], object]:
    return partial(write_table, parts=[pa.Table.from_pandas(frame, preserve_index=False)])


def _writers(run: StoredWeighting, form: str | None) -> dict[str, Callable[[Path], object]]:
    weights, replicates, estimates = map("{}.{}".format, _TABLES, _ENDINGS[form])
    design, result = _design(run, weights, replicates), Result(run)
    writers = {weights: _frame(result.weights), estimates: _frame(result.estimates)}
    if form == "xlsx":
        entries = [(k, v) for k in design if k != "scales" for v in as_list(design[k])]
        about = pd.DataFrame(entries, columns=["key", "value"])
        scales = pd.DataFrame(
            {"replicate": range(1, design["count"] + 1), "scale": design["scales"]}
        )
        sheets = {"estimates": result.estimates, "design": about, "scales": scales}
        writers[estimates] = partial(write_workbook, sheets=sheets)
    if design["count"]:
        writers[replicates] = partial(write_table, parts=_replicates(run))
        writers["design.R"] = _text(in_r(design, len(run.recipe.stages())))
        writers["design.do"] = _text(in_stata(design))
    writers[DESIGN] = _text(json.dumps(design, indent=2) + "\n")
    return writers | {REPORT: _text(run_report(run.store, run.name))}


def _holds_another_run(folder: Path, run: StoredWeighting) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return bool(json.loads((folder / DESIGN).read_bytes())["sha256"] != run.entry["sha256"])
    return False


def export(run: StoredWeighting, folder: Path, form: str | None = None) -> list[Path]:
    """Write every file under a temporary name first, so that a failure leaves the old set whole."""
    writers = _writers(run, form)
    # Files that another run's export left would pass for this one's.
    stale = _OWN - set(writers) if _holds_another_run(folder, run) else set()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            for name, write in writers.items():
                write(stack.enter_context(replacing(folder / name)))
            for name in stale:
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise SteelyardError(f"{folder} cannot be written: {error.strerror or error}.") from None
    return [folder / name for name in writers]


def export_failure(run: StoredWeighting, folder: Path) -> None:
    """A failed run has only its report, which must not pass for that of earlier weights."""
    name = f"report-{run.name}.html" if any(folder.glob("weights.*")) else REPORT
    write_text(folder / name, run_report(run.store, run.name))
