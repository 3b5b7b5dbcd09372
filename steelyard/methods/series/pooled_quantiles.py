"""The quantiles of several cycles together, which their stored totals cannot give."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from steelyard.methods.arrays import Block, Sparse, Vector, quotient, summing, sums_by
from steelyard.methods.engine.chain import Chain
from steelyard.methods.engine.sweep import Execution
from steelyard.methods.estimates.distribution import Distribution
from steelyard.methods.estimates.intervals import with_intervals
from steelyard.methods.estimates.standard_errors import NOT_ESTIMABLE
from steelyard.methods.estimates.targets import build_targets
from steelyard.methods.panel.handed_totals import replicated_totals
from steelyard.methods.series.cycle_totals import CycleTotals, Replication, described_terms
from steelyard.methods.series.points import Points, RowKey, averaged_totals, places_in, row_keys
from steelyard.schemas.estimates import EstimateSettings

Side = tuple[RowKey, bool]


class QuantileUnits:
    """One cycle's quantiles, with the values and weights of their units."""

    def __init__(
        self, chain: Chain, requests: Sequence[EstimateSettings], replication: Replication
    ) -> None:
        targets = build_targets(chain, requests)
        self._chain, self._terms = chain, targets.terms
        none = np.zeros((len(targets.terms), 0))
        self._described = CycleTotals(described_terms(targets), none, none, replication)
        self.sides = self._described.sides

    def units(self, term: int) -> tuple[Vector, Vector, float]:
        """Its members' values and weights, and its probability."""
        members, curve = self._terms.members[[term]].indices, self._terms.intervals[term]
        assert isinstance(curve, Distribution)
        return self._values(term)[members], self._chain.weights[members], curve.probability

    def _values(self, term: int) -> Vector:
        return self._chain.units.numbers(self._terms.requests[term].number_columns()[0])

    def _below(self, term: int, cut: float) -> Sparse:
        members = self._terms.members[[term]]
        members.data = 1.0 * (self._values(term)[members.indices] <= cut)
        return members

    def shares(self, pooled: dict[Side, Distribution], replicated: bool) -> CycleTotals:
        """The totals that give the share of the weight at or below each pooled quantile."""
        rows = [self._below(term, pooled[side].cut) for term, side in enumerate(self.sides)]
        parts = [sparse.vstack(rows, format="csr"), self._terms.members]
        totals: list[Block] = [(part @ self._chain.weights)[:, None] for part in parts]
        if replicated:
            totals = replicated_totals(self._chain, parts, Execution())
        return replace(self._described, numerators=totals[0], denominators=totals[1])


def _pooled(cycles: Sequence[QuantileUnits]) -> dict[Side, Distribution]:
    parts = defaultdict(list)
    for cycle in cycles:
        for term, side in enumerate(cycle.sides):
            parts[side].append(cycle.units(term))
    found = {}
    for side, own in parts.items():
        values, weights, probabilities = zip(*own, strict=True)
        distinct, places = np.unique(np.concatenate(values), return_inverse=True)
        sums = sums_by(places, np.concatenate(weights))
        shares = np.maximum.accumulate(quotient(np.cumsum(sums), sums.sum()))
        found[side] = Distribution(distinct, shares, np.bincount(places), probabilities[0])
    return found


def with_pooled_quantiles(points: Points, cycles: Sequence[QuantileUnits]) -> Points:
    """Woodruff's interval, from the pooled share's deviations in the coordinated replicates."""
    pooled, width = _pooled(cycles), points.deviations.shape[1] + 1
    totals = averaged_totals([cycle.shares(pooled, width > 1) for cycle in cycles], width)
    shares = quotient(totals.numerators, totals.denominators, np.nan)
    deviations = totals.replication.deviations(shares)
    spreads = np.linalg.norm(deviations, axis=1)
    rows = places_in(points.keys, row_keys(totals))
    row_of = np.cumsum(totals.opens_row) - 1
    df, curves = points.df[rows][row_of], [pooled[side] for side in totals.sides]
    values, errors, *limits = with_intervals(curves, df, shares[:, 0], spreads, df, spreads == 0)
    to_rows = summing(row_of, weights=np.where(totals.opens_row, 1, -1))
    found = replace(
        points,
        values=points.values.copy(),
        deviations=points.deviations.copy(),
        notes=points.notes.copy(),
        limits=points.limits.copy(),
    )
    is_lacking = np.char.endswith(points.notes[rows].astype(str), "has no such estimate")
    found.values[rows] = np.where(is_lacking, np.nan, to_rows @ values)
    found.deviations[rows] = to_rows @ (deviations * quotient(errors, spreads)[:, None])
    is_blank = np.isnan(found.deviations[rows]).any(axis=1)
    found.notes[rows[~is_blank & ~is_lacking]] = ""
    found.notes[rows[is_blank & ~is_lacking]] = (
        f"{NOT_ESTIMABLE}: the quantile's interval runs off the data, or covers one value"
    )
    plain = (np.bincount(row_of) == 1) & ~is_lacking & (width > 1)
    found.limits[rows[plain]] = np.array(limits).T[totals.opens_row][plain]
    return found
