"""Totals of unit values in a block of replicates, without forming the units' weights."""

import numpy as np
from scipy import sparse

from steelyard.methods.arrays import (
    Block,
    Sparse,
    count_of,
    matrix,
    renumber,
    representatives,
    summing,
)
from steelyard.methods.chain import Chain
from steelyard.methods.sweep import Pass


class ReplicateTotals:
    """A total is Σ y (base weight) (the PSU's factor) (the cell's adjustment).

    That is a sum over cells of a sum over PSUs, or the reverse. The inner sum is one sparse
    product, and whichever order leaves the shorter outer sum is used.
    """

    def __init__(self, chain: Chain, values: Sparse) -> None:
        entries = sparse.coo_array(values)
        total, unit = entries.row.astype(np.int64), entries.col
        cell, psu = chain.cells.of[unit], chain.design.psu[unit]
        cells, psus = len(chain.cells), len(chain.design.psus)
        by_cell, by_psu = renumber(total * cells + cell), renumber(total * psus + psu)
        self._outer_is_cell = count_of(by_cell) <= count_of(by_psu)
        rows, outer, inner, width = (
            (by_cell, cell, psu, psus) if self._outer_is_cell else (by_psu, psu, cell, cells)
        )
        first = representatives(rows)
        weighted = entries.data * chain.design.base_weights[unit]
        self._inner = matrix(rows, inner, weighted, (first.size, width))
        self._outer = outer[first]
        self._sums = summing(total[first], values.shape[0])

    def __call__(self, state: Pass) -> Block:
        outer, inner = state.adjustments, state.psu_factors
        if not self._outer_is_cell:
            outer, inner = inner, outer
        terms = self._inner @ inner
        terms *= outer.take(self._outer, axis=0)
        return np.asarray(self._sums @ terms)
