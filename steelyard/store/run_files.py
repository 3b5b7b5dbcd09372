"""The files of a store's runs: finding them, hashing them, and what the catalog says of each."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import duckdb

from steelyard.cautions import caution
from steelyard.errors import SteelyardError
from steelyard.files.atomic_writes import file_hash, patiently
from steelyard.schemas.cycles import split_run
from steelyard.store.database import Database, NewerFormat, Row, StoreError, storage
from steelyard.store.history import History, signature

Stamp = tuple[int, int, int, int]

_ENTRY = """
    SELECT *,
        [] || (SELECT list(stage ORDER BY position) FILTER (reused_from NOTNULL) FROM stages)
            AS reused,
        (SELECT list(fingerprint ORDER BY position) FROM stages) AS stage_fingerprints,
        (SELECT count(*) FROM checks WHERE outcome = 'warned') AS warnings
    FROM run
"""


def stamp_of(path: Path) -> Stamp:
    """What changes whenever the file is touched or replaced."""
    about = path.stat()
    return about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns


def run_hash(path: Path) -> str:
    """A file is hashed again only if the file system shows that it has been touched."""
    with storage(path):
        return _hash(path, stamp_of(path))


@lru_cache(maxsize=4096)
def _hash(path: Path, _stamp: Stamp) -> str:
    return patiently(lambda: file_hash(path), path)


def entry_of(path: Path) -> Row:
    try:
        with Database(path) as file:
            (entry,) = file.rows(_ENTRY)
    except (duckdb.Error, ValueError):
        raise StoreError(f"{path} is damaged.") from None
    if entry["run"] != path.stem:
        raise StoreError(f"{path} holds run {entry['run']}.")
    return {**entry, "sha256": run_hash(path)}


def unlisted_files(folder: Path, history: History) -> list[Path]:
    """Those that are named like a run, and that the history does not know."""
    listed, found = {row["run"] for row in history.runs}, []
    for path in sorted((folder / "runs").glob("*.r*.duckdb")):
        with suppress(SteelyardError):
            if path.stem not in listed and split_run(path.stem)[1]:
                found.append(path)
    return found


def found_entries(folder: Path, history: History) -> list[Row]:
    """Of the unlisted files that can be read. Their hashes vouch for them only from now on."""
    entries = []
    for path in unlisted_files(folder, history):
        try:
            entries.append(entry_of(path) | {"found_at": signature()["created_at"]})
        except NewerFormat:
            raise
        except StoreError:
            caution(why_unlisted(path))
    return entries


def why_unlisted(path: Path) -> str:
    return (
        f"{path} is not listed, and cannot be read as run {path.stem}: restore it from a backup, "
        "or move it out of the store."
    )
