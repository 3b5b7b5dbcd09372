"""Storing what a cycle of a panel took from the one before, and reading it back."""

from itertools import groupby

import numpy as np

from steelyard.methods.arrays import Index
from steelyard.methods.panel.handover import HandedTotal, Handover, Panel
from steelyard.schemas.recipe import Recipe
from steelyard.store.database import Database
from steelyard.store.matrices import as_lists, as_matrix


def save_handover(run: Database, handover: Handover) -> None:
    row = {"cycle": handover.cycle, "lineage": list(handover.lineage)}
    run.insert_rows("handover", [row | {"scales": handover.scales, "sizes": handover.sizes}])
    for (stage, position), total in handover.totals.items():
        columns = {
            "domain": [list(domain) for domain in total.domains],
            "final": list(total.final),
            "staying": list(total.staying),
        }
        run.insert("handed_totals", columns, stage=stage, total=position)


def save_draws(run: Database, times: Index) -> None:
    run.insert("draws", {"replicate": np.arange(len(times)) + 1, "times": as_lists(times)})


def stored_draws(run: Database) -> Index | None:
    found = run.table("FROM draws")
    if not found.num_rows:
        return None
    times = as_matrix(found["times"], len(found["times"][0]))
    return times[np.argsort(found["replicate"].to_numpy())]


def stored_panel(run: Database, recipe: Recipe) -> Panel | None:
    if recipe.panel is None:
        return None
    return Panel(recipe.panel, run.value("SELECT cycle FROM run"), stored_handover(run))


def stored_handover(run: Database) -> Handover | None:
    if not (about := next(iter(run.rows("FROM handover")), None)):
        return None
    totals, rows = {}, run.rows("FROM handed_totals ORDER BY rowid")
    for key, group in groupby(rows, lambda row: (row["stage"], row["total"])):
        own = list(group)
        final, staying = (np.array([row[part] for row in own]) for part in ("final", "staying"))
        totals[key] = HandedTotal([tuple(row["domain"]) for row in own], final, staying)
    scales, sizes = np.array(about["scales"]), np.array(about["sizes"])
    return Handover(about["cycle"], tuple(about["lineage"]), scales, sizes, totals)
