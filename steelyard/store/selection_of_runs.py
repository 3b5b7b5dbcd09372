"""Choosing one run for each of many cycles."""

from collections.abc import Sequence

from steelyard.cautions import caution
from steelyard.errors import SteelyardError
from steelyard.schemas.cycles import cycle_order, expand_cycles, split_run
from steelyard.store.catalog import Store, official_cycle
from steelyard.store.standing import caution_if_withdrawn, why_departs


def _is_bare(name: str, store: Store) -> bool:
    return not official_cycle(name, store.runs()) and split_run(name) == (name, None)


def chosen_runs(store: Store, names: Sequence[str], published: bool) -> list[str]:
    """In the cycles' order. A range may have gaps, and no name at all means every cycle."""
    kind = "published" if published else "completed"
    entries = (
        {e["cycle"]: e for e in store.runs() if e["published"]} if published else store.latest()
    )
    implied = [] if names else list(entries.values())
    chosen = list(implied)
    for name in names:
        if ".." not in name and not (published and _is_bare(name, store)):
            found = [store.find(name)]
            if published and not found[0]["published"]:
                raise SteelyardError(f"Run {name} is not published. Leave out --published.")
        else:
            found = [entries[cycle] for cycle in expand_cycles([name]) if cycle in entries]
            implied += found
        if not found:
            raise SteelyardError(f"The store {store.folder} has no {kind} run of {name}.")
        chosen += found
    if not chosen:
        raise SteelyardError(f"The store {store.folder} has no {kind} runs.")
    for entry in implied:
        if entry["departure"]:
            caution(why_departs(entry))
    for entry in chosen:
        caution_if_withdrawn(entry)
    chosen.sort(key=lambda entry: cycle_order(entry["cycle"]))
    return list(dict.fromkeys(entry["run"] for entry in chosen))
