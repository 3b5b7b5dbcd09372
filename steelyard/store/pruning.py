"""Removing the failed and withdrawn runs that nothing rests on."""

from contextlib import ExitStack
from dataclasses import dataclass

from steelyard.files.atomic_writes import remove_file
from steelyard.store.bookkeeping import editing
from steelyard.store.catalog import Store
from steelyard.store.database import Row, storage
from steelyard.store.history import signature
from steelyard.store.standing import is_usable

_TIES = {"previous": "builds on it", "parent": "follows it", "baseline": "was compared with it"}


@dataclass(frozen=True)
class Pruning:
    removed: list[Row]
    """The entries."""
    spared: dict[str, str]
    """Why each of the other failed and withdrawn runs stays."""


def _sources(store: Store, entry: Row, unwanted: dict[str, Row]) -> list[str]:
    """The runs whose stages it took over. If its file cannot say, any of them may be."""
    earlier = [
        name
        for name, other in unwanted.items()
        if other["cycle"] == entry["cycle"] and other["number"] < entry["number"]
    ]
    if not (earlier and entry["reused"]):
        return []
    if not store.is_intact(entry):
        return earlier
    with store.open(entry["run"]) as run:
        return run.column("SELECT DISTINCT reused_from FROM stages")


def plan_pruning(store: Store) -> Pruning:
    entries = store.runs()
    unwanted = {entry["run"]: entry for entry in entries if not is_usable(entry)}
    published = {row["run"] for row in store.history().publications}
    spared = {name: "it was published" for name in unwanted if name in published}
    staying = [entry for entry in entries if is_usable(entry) or entry["run"] in spared]
    while staying:
        entry = staying.pop()
        ties = dict.fromkeys(_sources(store, entry, unwanted), "reuses its stages")
        ties |= {entry[column]: words for column, words in _TIES.items()}
        for name, words in ties.items():
            if name in unwanted and name not in spared:
                spared[name] = f"{entry['run']} {words}"
                staying.append(unwanted[name])
    return Pruning(
        [entry for name, entry in unwanted.items() if name not in spared],
        {name: spared[name] for name in unwanted if name in spared},
    )


def prune_runs(store: Store) -> Pruning:
    """The log keeps each run's entry, and so its number."""
    entries = store.runs()
    if not entries and not store.history().prunings:
        return Pruning([], {})
    with ExitStack() as locks:
        # A run that is being built may take over from one that is about to go.
        by_lock = {entry["cycle"].casefold(): entry["cycle"] for entry in entries}
        for cycle in sorted(by_lock.values()):
            locks.enter_context(store.holding(cycle))
        with editing(store.folder) as books:
            pruning = plan_pruning(store)
            books.add("prunings", [{"run": e["run"]} | signature() for e in pruning.removed])
    # These include any file that an earlier attempt could not remove.
    for path in (store.path(row["run"]) for row in books.history.prunings):
        with storage(path):
            remove_file(path)
    return pruning
