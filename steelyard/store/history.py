"""What has happened in a store: runs stored, published, withdrawn and pruned. It only grows."""

import getpass
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from datetime import UTC, datetime

from steelyard.store.database import Row

RUN_COLUMNS = (
    *("run", "cycle", "number", "survey", "state", "parent", "reason", "created_by", "created_at"),
    *("fingerprint", "baseline", "batch", "reused", "stage_fingerprints", "warnings", "sha256"),
    *("previous", "builds_on", "rerun", "found_at"),
)


def signature() -> Row:
    """Who is acting, and when."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = "unknown"
    return {"created_by": user, "created_at": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")}


@dataclass(frozen=True)
class History:
    """The rows of the catalog's tables, each in the order in which they were added."""

    runs: tuple[Row, ...] = ()
    """With those that have been pruned."""
    publications: tuple[Row, ...] = ()
    withdrawals: tuple[Row, ...] = ()
    prunings: tuple[Row, ...] = ()

    def __hash__(self) -> int:
        """Its rows are dictionaries, and a history that differs is most often longer."""
        return sum(map(len, self.tables().values()))

    def tables(self) -> dict[str, tuple[Row, ...]]:
        return {table.name: getattr(self, table.name) for table in fields(self)}

    def adding(self, more: Mapping[str, Iterable[Row]]) -> "History":
        """Rows by their table. One that is here stays, unless it was made from a found file."""
        tables = {}
        for table, rows in self.tables().items():
            known = {_key(row): row for row in rows}
            for row in more.get(table, ()):
                if table == "runs":  # Format 1 lacks some columns.
                    row = {column: row.get(column) for column in RUN_COLUMNS}
                old = known.setdefault(_key(row), row)
                if old.get("found_at") and not row["found_at"]:
                    known[_key(row)] = row
            tables[table] = tuple(known.values())
        return History(**tables)


def _key(row: Row) -> tuple[str, int | None]:
    """Only a publication can happen to a run twice."""
    return row["run"], row.get("sequence")
