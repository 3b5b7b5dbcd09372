"""Levels, averages and changes, each with its deviations in the coordinated replicates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from steelyard.errors import listing
from steelyard.methods.arrays import Block, Index, Vector, quotient, summing
from steelyard.methods.estimates.intervals import with_intervals
from steelyard.methods.estimates.rows import Columns
from steelyard.methods.estimates.standard_errors import NOT_ESTIMABLE
from steelyard.methods.series.cycle_totals import PROPORTIONS, QUANTILE, TOTAL, CycleTotals, Term

RowKey = tuple[str, str, str]
Notes = NDArray[np.object_]


@dataclass(frozen=True, eq=False)
class Cycle:
    name: str
    totals: CycleTotals
    table: Columns
    """Its rows of estimates, once each, with the `replicate_se` that it reports, if any."""


@dataclass(frozen=True, eq=False)
class Points:
    """The rows of a series at one time."""

    keys: list[RowKey]
    terms: list[Term]
    """Each row's first."""
    intervals: list[str]
    """The kind of each row's."""
    values: Vector
    deviations: Block
    """Rows by replicates: √k_r (θ_r - θ). NaN for a row with no standard error."""
    unseen: Mapping[int, Vector]
    """For each cycle, the part of the error that its replicates miss, taken as independent."""
    df: Index
    counts: Index
    notes: Notes
    limits: Block
    """Rows by 2: the interval, where it does not follow from the standard error. Else NaN."""

    def errors(self) -> Vector:
        missed = sum(part**2 for part in self.unseen.values())
        return np.sqrt((self.deviations**2).sum(axis=1) + missed)

    def columns(self) -> Columns:
        errors = np.where(np.isnan(self.values), np.nan, self.errors())
        _, _, *limits = with_intervals(
            self.intervals, self.counts, self.values, errors, self.df, errors == 0
        )
        lower, upper = np.where(np.isnan(self.limits.T), limits, self.limits.T)
        return {
            "name": np.array([term.name for term in self.terms], dtype=object),
            "domain": np.array([term.domain for term in self.terms], dtype=object),
            "value": self.values,
            "se": errors,
            "df": self.df,
            "lower": lower,
            "upper": upper,
            "note": self.notes,
        }


def joined(*notes: str) -> str:
    return "; ".join(dict.fromkeys(part for note in notes for part in note.split("; ") if part))


def places_in(keys: Sequence[Any], own: Sequence[Any]) -> Index:
    """The position in `keys` of each of `own`."""
    places = {key: place for place, key in enumerate(keys)}
    return np.array([places[key] for key in own], dtype=int)


def averaged_totals(cycles: Sequence[CycleTotals], width: int) -> CycleTotals:
    """The mean of each total, replicate by replicate. A domain that a cycle lacks has 0 there.

    A proportion's category that a cycle lacks has the denominator of the other categories.
    Each cycle's replicates move as far as they would under the scales of the last.
    """
    sides = [cycle.sides for cycle in cycles]
    terms: dict[tuple[RowKey, bool], Term] = {}
    for cycle, own in zip(reversed(cycles), reversed(sides), strict=True):
        terms |= {key: term for key, term in zip(own, cycle.terms, strict=True) if key not in terms}
    last, sums = cycles[-1].replication, np.zeros((2, len(terms), width))
    for cycle, own in zip(cycles, sides, strict=True):
        stretch = np.sqrt(
            np.r_[0, cycle.replication.scales[: width - 1] / last.scales[: width - 1]]
        )
        totals = np.array([cycle.numerators, cycle.denominators])[:, :, :width]
        moved = totals[:, :, :1] + stretch * (totals - totals[:, :, :1])
        moved = np.where(stretch == 1, totals, moved)
        sums[:, places_in(list(terms), own)] += moved
        present = set(own)
        alike = {(key[0], key[2], first): term for term, (key, first) in enumerate(own)}
        for place, ((key, first), term) in enumerate(terms.items()):
            other = alike.get((key[0], key[2], first))
            if term.kind in PROPORTIONS and (key, first) not in present and other is not None:
                sums[1, place] += moved[1, other]
    numerators, denominators = sums / len(cycles)
    return CycleTotals(list(terms.values()), numerators, denominators, last)


def _row_values(totals: CycleTotals) -> Block:
    """Rows by replicates. A quantile's are those of the share at or below it."""
    is_total = np.array([term.kind == TOTAL for term in totals.terms])[:, None]
    ratios = quotient(totals.numerators, totals.denominators, np.nan)
    coefficients = np.array([term.coefficient for term in totals.terms])
    rows = summing(np.cumsum(totals.opens_row) - 1, weights=coefficients)
    return np.asarray(rows @ np.where(is_total, totals.numerators, ratios))


def row_keys(totals: CycleTotals) -> list[RowKey]:
    return [totals.keys[term] for term in np.flatnonzero(totals.opens_row)]


def _row_terms(totals: CycleTotals) -> list[Term]:
    return [totals.terms[term] for term in np.flatnonzero(totals.opens_row)]


def _unseen(cycle: Cycle) -> Vector:
    """What the cycle's standard errors add to its replicates' own, for a later phase."""
    shown = (cycle.totals.replication.deviations(_row_values(cycle.totals)) ** 2).sum(axis=1)
    excess = np.nan_to_num(cycle.table["replicate_se"] ** 2 - shown)
    is_quantile = np.array([term.kind == QUANTILE for term in _row_terms(cycle.totals)])
    return np.sqrt(np.where((excess > 1e-6 * shown) & ~is_quantile, excess, 0))


def average(cycles: Mapping[int, Cycle], coordinated: bool) -> Points:
    """A ratio is that of the averaged totals. Quantiles are right only for a single cycle."""
    window = list(cycles.values())
    width = window[-1].totals.numerators.shape[1] if coordinated else 1
    totals = averaged_totals([cycle.totals for cycle in window], width)
    keys, terms, replicated = row_keys(totals), _row_terms(totals), _row_values(totals)
    places = [places_in(keys, row_keys(cycle.totals)) for cycle in window]

    def by_cycle(columns: Sequence[NDArray[Any]], absent: Any) -> NDArray[Any]:
        """Cycles by rows."""
        found = np.full((len(window), len(keys)), absent, dtype=columns[0].dtype)
        for row, column, own in zip(found, columns, places, strict=True):
            row[own] = column
        return found

    def stated(name: str, absent: Any) -> NDArray[Any]:
        return by_cycle([cycle.table[name] for cycle in window], absent)

    values, deviations = replicated[:, 0].copy(), totals.replication.deviations(replicated)
    errors, counts, notes = stated("se", np.nan), stated("n", 0), stated("note", "")
    is_quantile = np.array([term.kind == QUANTILE for term in terms])
    values[is_quantile] = stated("value", np.nan)[-1, is_quantile]
    sizes = np.linalg.norm(deviations[is_quantile], axis=1)
    deviations[is_quantile] *= quotient(errors[-1, is_quantile], sizes)[:, None]
    is_blank, is_exact = np.isnan(errors).all(axis=0), ((errors == 0) | (counts == 0)).all(axis=0)
    if len(window) > 1:
        # Ratios that are each exact, but unequal, have an average that varies with their sizes.
        largest = np.nan_to_num(np.abs(stated("value", 0))).max(axis=0)
        is_ratio = np.array([term.kind not in (TOTAL, QUANTILE) for term in terms])
        is_exact &= ~(is_ratio & (np.linalg.norm(deviations, axis=1) > 1e-6 * largest + 1e-12))
    deviations[is_exact] = 0
    vanishes = np.isnan(deviations).any(axis=1) & ~is_blank
    deviations[is_blank] = np.nan
    said = np.array([joined(*_shared(own)) for own in notes.T], dtype=object)
    said[is_blank | is_exact] = [joined(*own) for own in notes.T[is_blank | is_exact]]
    said[vanishes] = f"{NOT_ESTIMABLE}: the domain vanishes in a replicate"
    if len(window) > 1:
        _mark_absences(window, keys, terms, counts, values, said)
    unseen = by_cycle(list(map(_unseen, window)), 0) / len(window)
    df = np.ma.masked_equal(stated("df", 0), 0).min(axis=0).filled(0)
    limits = np.full((len(keys), 2), np.nan)
    missed = dict(zip(cycles, unseen, strict=True))
    is_plain = np.bincount(np.cumsum(totals.opens_row) - 1) == 1
    intervals = [
        term.kind if plain and term.kind in PROPORTIONS else "t"
        for term, plain in zip(terms, is_plain, strict=True)
    ]
    counts = counts.max(axis=0)
    return Points(keys, terms, intervals, values, deviations, missed, df, counts, said, limits)


def _shared(notes: Sequence[str]) -> list[str]:
    """Those of single cycles' notes that hold for any estimate made from them."""
    return [note for note in notes if note.startswith("the standard error")]


def _mark_absences(
    window: Sequence[Cycle],
    keys: list[RowKey],
    terms: list[Term],
    counts: Index,
    values: Vector,
    notes: Notes,
) -> None:
    """A domain may have no unit in a cycle. An estimate that has none there has no average."""
    answered = [{keys[row][0] for row in np.flatnonzero(own)} for own in counts]
    for row in np.flatnonzero((counts == 0).any(axis=0)):
        empty = [cycle.name for cycle, n in zip(window, counts[:, row], strict=True) if not n]
        lacking = [
            c.name for c, own in zip(window, answered, strict=True) if keys[row][0] not in own
        ]
        if lacking:
            values[row] = np.nan
            notes[row] = f"{NOT_ESTIMABLE}: {listing(lacking)} has no such estimate"
        else:
            notes[row] = joined(notes[row], no_unit(terms[row], listing(empty)))


def no_unit(term: Term, when: str) -> str:
    return f"the {'category' if term.kind in PROPORTIONS else 'domain'} has no unit in {when}"
