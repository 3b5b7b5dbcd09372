"""Keeping a store's history twice, in the log and the catalog, so that either can be lost."""

import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from steelyard.cautions import caution
from steelyard.files.atomic_writes import move_into_place
from steelyard.store.catalog_file import read_catalog, write_catalog
from steelyard.store.database import Damaged, Row, StoreError, storage
from steelyard.store.history import History
from steelyard.store.locks import locked
from steelyard.store.log_file import read_log, write_log
from steelyard.store.run_files import Stamp, found_entries, stamp_of, unlisted_files

CATALOG, LOG = "catalog.duckdb", "log.jsonl"
_WRITERS: dict[str, Callable[[Path, History], None]] = {CATALOG: write_catalog, LOG: write_log}


@dataclass
class Books:
    """All that the two files say."""

    history: History = field(default_factory=History)
    behind: list[str] = field(default_factory=list)
    """The files that do not say all of it."""
    damaged: list[str] = field(default_factory=list)

    def add(self, table: str, rows: Iterable[Row]) -> None:
        history = self.history.adding({table: rows})
        if history != self.history:
            self.history, self.behind = history, [CATALOG, LOG]


def _read(folder: Path) -> Books:
    books, log, catalog, version = Books(), None, None, None
    try:
        log = read_log(folder / LOG) if (folder / LOG).exists() else None
    except Damaged:
        books.damaged.append(LOG)
    try:
        if (folder / CATALOG).exists():
            catalog, version = read_catalog(folder / CATALOG)
    except Damaged:
        books.damaged.append(CATALOG)
    if log is None and catalog is None:
        return _from_run_files(folder, books)
    books.history = (log or History()).adding((catalog or History()).tables())
    # Earlier releases can go on using a catalog of format 1 until there is something to add.
    if catalog != books.history and version != 1:
        books.behind.append(CATALOG)
    if log != books.history:
        books.behind.append(LOG)
    return books


def _from_run_files(folder: Path, books: Books) -> Books:
    if LOG in books.damaged:
        raise StoreError(
            f"{folder / LOG} is damaged, and there is no whole catalog to rebuild it from. Restore "
            "either from a backup, or move the log away to list the runs without their "
            "publications and withdrawals."
        )
    books.behind = [CATALOG, LOG]
    if books.damaged or unlisted_files(folder, books.history):
        books.add("runs", found_entries(folder, books.history))
        caution(
            f"The store {folder} has neither a log nor a whole catalog, so its runs are listed "
            "from their files as they are now, and any publications and withdrawals are lost. "
            f"Restore {LOG} or {CATALOG} from a backup to get them back."
        )
    return books


def _write(folder: Path, work: Path, books: Books) -> None:
    """Each file is replaced whole, so that readers never wait. The first makes the change."""
    with storage(folder):
        for name in books.behind:
            _WRITERS[name](work / name, books.history)
        for name in books.damaged:
            shutil.copyfile(folder / name, work / f"{name}.damaged")
    for position, name in enumerate(books.behind):
        try:
            with storage(folder / name):
                move_into_place(work / name, folder / name)
        except StoreError:
            if not position:
                raise
            caution(f"{folder / name} could not be replaced. The next command will try again.")
    for name in books.damaged:
        kept = folder / f"{name}.{secrets.token_hex(4)}.damaged"
        with storage(folder):
            move_into_place(work / f"{name}.damaged", kept)
        caution(f"{folder / name} was damaged, and has been rebuilt. The old one is {kept.name}.")


@contextmanager
def editing(folder: Path, wait: bool = True) -> Iterator[Books]:
    """The sole right to add to the history. What is added is written at the end."""
    with locked(folder, "catalog", wait) as work:
        books = _read(folder)
        yield books
        _write(folder, work, books)


@lru_cache(maxsize=2)
def _read_once(folder: Path, _stamps: tuple[Stamp, ...]) -> Books:
    """A command asks for the history at every run that it opens."""
    return _read(folder)


def read_history(folder: Path) -> History:
    """A file that is lost, damaged or behind is mended on the way, if the store can be written."""
    stamps = tuple(stamp_of(path) for path in (folder / CATALOG, folder / LOG) if path.exists())
    books = _read_once(folder, stamps) if len(stamps) == 2 else _read(folder)
    if books.behind and (books.damaged or books.history.runs):
        with suppress(StoreError), editing(folder, wait=False) as books:
            pass
    return books.history
