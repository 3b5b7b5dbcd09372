"""Making a run its cycle's official one, and withdrawing a run."""

from steelyard.errors import SteelyardError
from steelyard.store.bookkeeping import editing
from steelyard.store.catalog import Store
from steelyard.store.database import Row
from steelyard.store.history import signature
from steelyard.store.standing import COMPLETED, why_stale


def _refuse_if_withdrawn(entry: Row, consequence: str) -> None:
    if line := entry["withdrawal"]:
        how = f"at {line['created_at']} ({line['reason']})"
        raise SteelyardError(f"Run {entry['run']} was withdrawn {how}{consequence}")


def publish_run(store: Store, name: str, reason: str | None) -> Row:
    """Returns the new line of the log."""
    run = store.find(name)["run"]
    with editing(store.folder) as books:
        entry = store.find(run)  # Nothing can change it now.
        if entry["state"] != COMPLETED:
            raise SteelyardError(f"Run {run} failed, so it cannot be published.")
        _refuse_if_withdrawn(entry, ", so it cannot be published. Run its cycle again.")
        if entry["stale"]:
            raise SteelyardError(f"{why_stale(entry)} It cannot be published.")
        store.checked_path(run)
        sequence = 1 + max((row["sequence"] for row in books.history.publications), default=0)
        line = {"sequence": sequence, "cycle": entry["cycle"], "run": run, "reason": reason}
        line |= signature()
        books.add("publications", [line])
    return line


def withdraw_run(store: Store, name: str, reason: str) -> Row:
    """Returns the new line of the log. The file stays, and need not be whole."""
    if not reason.strip():
        raise SteelyardError("Say with --reason why the run is withdrawn.")
    run = store.find(name)["run"]
    with editing(store.folder) as books:
        _refuse_if_withdrawn(store.find(run), ".")
        line = {"run": run, "reason": reason} | signature()
        books.add("withdrawals", [line])
    return line
