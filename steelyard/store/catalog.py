"""A store's folder: its list of runs, and the locks and renames that keep it whole."""

import getpass
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

from steelyard.errors import SteelyardError, listing
from steelyard.files.atomic_writes import file_hash, move_into_place
from steelyard.schemas.cycles import DEFAULT_CYCLE, cycle_order, split_run
from steelyard.store.database import Database, Row, StoreError, storage

COMPLETED, FAILED = "completed", "failed"

_ENTRY = """
    SELECT *,
        [] || (SELECT list(stage ORDER BY position) FILTER (reused_from NOTNULL) FROM stages)
            AS reused,
        (SELECT list(fingerprint ORDER BY position) FROM stages) AS stage_fingerprints,
        (SELECT count(*) FROM checks WHERE outcome = 'warned') AS warnings
    FROM run
"""
_SINCE_FORMAT_2 = ("previous", "builds_on")
"""Columns of the catalog's `runs`."""


def signature() -> Row:
    """Who is acting, and when."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = "unknown"
    return {"created_by": user, "created_at": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")}


@dataclass(frozen=True)
class Store:
    folder: Path

    @classmethod
    def at(cls, store: str | os.PathLike[str] | None, survey: str | os.PathLike[str]) -> "Store":
        """The given folder, or else `store` beside the recipe."""
        return cls(Path(store).absolute() if store else Path(survey).absolute().parent / "store")

    @property
    def _catalog(self) -> Path:
        return self.folder / "catalog.duckdb"

    def path(self, run: str) -> Path:
        split_run(run)
        return self.folder / "runs" / f"{run}.duckdb"

    def _files(self) -> list[Path]:
        return sorted((self.folder / "runs").glob("*.r*.duckdb"))

    def read(self, sql: str) -> list[Row]:
        if not self._catalog.exists():
            if not self._files():
                return []
            self.prepare()
        with storage(self._catalog):
            content = self._catalog.read_bytes()
        return deepcopy(_query(self._catalog, hashlib.sha256(content).digest(), sql))

    def runs(self, cycle: str | None = None) -> list[Row]:
        """The catalog's entries, oldest first, each saying if it is `published` or `stale`."""
        rows = self.read(
            "SELECT *, run IN (SELECT arg_max(run, sequence) FROM publications GROUP BY cycle) "
            "AS published FROM runs"
        )
        blanks = dict.fromkeys(_SINCE_FORMAT_2)
        rows = [blanks | row | {"reused": row["reused"] or []} for row in rows]
        rows.sort(key=lambda row: (cycle_order(row["cycle"]), row["number"]))
        _mark_stale(rows)
        return [row for row in rows if cycle in (None, row["cycle"])]

    def find(self, name: str) -> Row:
        """The entry of a run. A bare cycle means its latest completed run."""
        cycle, number = split_run(name)
        everything = self.runs()
        runs = [row for row in everything if row["cycle"] == cycle]
        for row in reversed(runs):
            if row["number"] == number or (number is None and row["state"] == COMPLETED):
                return row
        if runs and number is None:
            raise SteelyardError(
                f"Cycle {cycle} has no completed run. Name a failed one, such as {runs[-1]['run']}."
            )
        known = listing([row["run"] for row in reversed(runs or everything)])
        hint = f"It has {known}." if known else "It is empty: `steelyard run` makes a run."
        raise SteelyardError(f"The store {self.folder} has no run {name}. {hint}")

    def latest(self) -> dict[str, Row]:
        """Each cycle's latest completed run, in the cycles' order."""
        return {row["cycle"]: row for row in self.runs() if row["state"] == COMPLETED}

    def before(self, cycle: str) -> str | None:
        """The latest completed run of the nearest earlier cycle that has a whole one."""
        for other, entry in reversed(self.latest().items()):
            earlier = cycle_order(other) < cycle_order(cycle) and DEFAULT_CYCLE not in (
                cycle,
                other,
            )
            if earlier and self.is_intact(entry):
                return str(entry["run"])
        return None

    def publish(self, name: str, reason: str | None) -> Row:
        """Make a run its cycle's official one. The log only grows."""
        entry = self.find(name)
        if entry["state"] != COMPLETED:
            raise SteelyardError(f"Run {entry['run']} failed, so it cannot be published.")
        if entry["stale"]:
            raise SteelyardError(f"{why_stale(entry)} It cannot be published.")
        if not self.is_intact(entry):
            raise StoreError(f"The file of run {entry['run']} is missing or has been changed.")
        with self.editing() as catalog:
            sequence = catalog.value("SELECT count(*) + 1 FROM publications")
            line = {"sequence": sequence, "cycle": entry["cycle"], "run": entry["run"]}
            line |= {"reason": reason} | signature()
            catalog.insert_rows("publications", [line])
        return line

    def open(self, run: str) -> Database:
        if not self.path(run).exists():
            raise StoreError(f"The file of run {run}, {self.path(run)}, is missing. Restore it.")
        return Database(self.path(run))

    def is_intact(self, entry: Row) -> bool:
        path = self.path(entry["run"])
        return path.exists() and file_hash(path) == entry["sha256"]

    @contextmanager
    def locked(self, name: str) -> Iterator[Path]:
        """Gives an empty folder to work in. The system frees the lock of a killed process."""
        from filelock import FileLock

        work = self.folder / "work" / name
        with ExitStack() as stack:
            with storage(self.folder):
                (self.folder / "runs").mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(self.folder / "locks" / f"{name}.lock"))
                shutil.rmtree(work, ignore_errors=True)
                work.mkdir(parents=True, exist_ok=True)
            stack.callback(shutil.rmtree, work, ignore_errors=True)
            yield work

    @contextmanager
    def holding(self, cycle: str) -> Iterator[Path]:
        """The sole right to add a run to the cycle, and the temporary name to build it under."""
        self.runs()
        with self.locked(f"cycle-{cycle.casefold()}") as work:
            self.prepare()
            yield work / f"{secrets.token_hex(4)}.duckdb"

    @contextmanager
    def editing(self) -> Iterator[Database]:
        """A copy of the catalog, which replaces it at the end, so that readers never wait."""
        with self.locked("catalog") as work, storage(self.folder):
            copy, exists = work / "catalog.duckdb", self._catalog.exists()
            if exists:
                shutil.copyfile(self._catalog, copy)
            with Database(copy, "write") if exists else Database(copy, "create", "catalog") as new:
                _upgrade(new)
                yield new
                listed = set(new.column("SELECT run FROM runs"))
                columns = new.column("SELECT column_name FROM (DESCRIBE runs)")
                for path in self._files():
                    if path.stem not in listed:
                        entry = _entry(path)
                        new.insert_rows("runs", [{name: entry.get(name) for name in columns}])
                new.seal()
            move_into_place(copy, self._catalog)

    def prepare(self) -> None:
        """Make the catalog, and list any run that was put in place just before a crash."""
        listed = {row["run"] for row in self.runs()} if self._catalog.exists() else None
        if listed is None or any(path.stem not in listed for path in self._files()):
            with self.editing():
                pass

    def commit(self, draft: Path, run: str, survey: str) -> None:
        """Put a sealed run in place, and list it."""
        with self.editing() as catalog:
            self.check_survey(survey, catalog.column("SELECT DISTINCT survey FROM runs"))
            if self.path(run).exists():
                raise StoreError(f"{self.path(run)} already exists, and is never overwritten.")
            move_into_place(draft, self.path(run), read_only=True)

    def check_survey(self, survey: str, stored: list[str]) -> None:
        if others := sorted(set(stored) - {survey}):
            raise StoreError(
                f"The store {self.folder} holds the survey '{others[0]}', but the recipe is for "
                f"'{survey}'. Give each survey its own `--store`."
            )


def _upgrade(catalog: Database) -> None:
    if catalog.value("SELECT version FROM format") == 1:
        for column in _SINCE_FORMAT_2:
            catalog.execute(f"ALTER TABLE runs ADD COLUMN {column} VARCHAR")
        catalog.execute("UPDATE format SET version = 2")


def _mark_stale(entries: list[Row]) -> None:
    """A run is stale if the cycle before would now hand on something else, or is stale itself."""
    latest: dict[str, Row] = {}
    for entry in entries:
        entry["stale"] = False
        if entry["state"] != COMPLETED:
            continue
        if entry["previous"]:
            now = latest.get(split_run(entry["previous"])[0])
            entry["stale"] = not now or now["stale"] or entry["builds_on"] not in _offered(now)
        latest[entry["cycle"]] = entry


def _offered(entry: Row) -> tuple[str, ...]:
    """The fingerprints that a later cycle may build on: of the base, the last stage and the run."""
    return entry["stage_fingerprints"][0], entry["stage_fingerprints"][-1], entry["fingerprint"]


def why_stale(entry: Row) -> str:
    return (
        f"Run {entry['run']} is stale: it builds on {entry['previous']}, which is out of date. "
        "`steelyard revise` brings the later cycles up to date."
    )


@lru_cache(maxsize=8)
def _query(catalog: Path, _content: bytes, sql: str) -> list[Row]:
    """Hashing the catalog is much quicker than opening it, and a run asks for it many times."""
    with Database(catalog) as file:
        return file.rows(sql)


def _entry(path: Path) -> Row:
    with Database(path) as file:
        (entry,) = file.rows(_ENTRY)
    if entry["run"] != path.stem:
        raise StoreError(f"{path} holds run {entry['run']}. Move it out of the store's folder.")
    return {**entry, "sha256": file_hash(path)}
