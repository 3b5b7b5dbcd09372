"""The change from one time of a series to another, in rows that either may lack."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from steelyard.methods.estimates.standard_errors import NOT_ESTIMABLE
from steelyard.methods.series.cycle_totals import PROPORTIONS, TOTAL, Term
from steelyard.methods.series.points import Points, RowKey, joined, no_unit


def _answered(points: Points) -> list[RowKey]:
    return [
        points.keys[row] for row in np.flatnonzero((points.counts > 0) & ~np.isnan(points.values))
    ]


def _laid_out(points: Points, terms: Mapping[RowKey, Term], when: str) -> Points:
    """With just these rows. A total, or a category's share, is 0 where it has no unit."""
    places = {key: place for place, key in enumerate(points.keys)}
    rows = np.array([places.get(key, -1) for key in terms], dtype=int)

    def taken(column: NDArray[Any], absent: Any) -> NDArray[Any]:
        return np.concatenate([column, np.full((1, *column.shape[1:]), absent, column.dtype)])[rows]

    found = Points(
        list(terms),
        list(terms.values()),
        ["t"] * rows.size,
        taken(points.values, np.nan),
        taken(points.deviations, np.nan),
        {cycle: taken(part, 0) for cycle, part in points.unseen.items()},
        taken(points.df, 0),
        taken(points.counts, 0),
        taken(points.notes, f"{NOT_ESTIMABLE}: {when} has no such estimate"),
        np.full((rows.size, 2), np.nan),
    )
    domains = {(request, domain) for request, _, domain in _answered(points)}
    requests = {request for request, _ in domains}
    for row in np.flatnonzero(rows < 0):
        (request, _, domain), term = found.keys[row], found.terms[row]
        is_share = term.kind in PROPORTIONS and (request, domain) in domains
        if is_share or (term.kind == TOTAL and request in requests):
            found.values[row] = found.deviations[row] = 0
            found.notes[row] = no_unit(term, when)
    return found


def difference(old: Points, new: Points, earlier: str, later: str) -> Points:
    """Replicate by replicate. `earlier` and `later` name the times, for the rows that one lacks."""
    terms = dict(zip(new.keys, new.terms, strict=True))
    requests, answered = {key[0] for key in _answered(new)}, set(_answered(old))
    for key, term in zip(old.keys, old.terms, strict=True):
        if key in answered and key[0] in requests:
            terms.setdefault(key, term)
    old, new = _laid_out(old, terms, earlier), _laid_out(new, terms, later)
    unseen = {cycle: -part for cycle, part in old.unseen.items()}
    for cycle, part in new.unseen.items():
        unseen[cycle] = unseen.get(cycle, 0) + part
    pairs = zip(old.notes, new.notes, strict=True)
    return replace(
        new,
        values=new.values - old.values,
        deviations=new.deviations - old.deviations,
        unseen=unseen,
        df=np.ma.masked_equal([old.df, new.df], 0).min(axis=0).filled(0),
        notes=np.array([joined(*pair) for pair in pairs], dtype=object),
    )
