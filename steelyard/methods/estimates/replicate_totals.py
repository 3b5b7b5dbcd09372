"""Totals of unit values in a block of replicates, without forming the units' weights."""

from functools import cached_property

import numpy as np
from scipy import sparse

from steelyard.methods.arrays import (
    Block,
    Index,
    Sparse,
    count_of,
    few_moved,
    matrix,
    renumber,
    representatives,
    summing,
)
from steelyard.methods.engine.chain import Chain
from steelyard.methods.engine.sweep import Pass


class _Nested:
    """Σ values × outer × inner for each total, the inner sum being one sparse product."""

    def __init__(
        self, values: Sparse, pairs: Index, outer: Index, inner: Index, width: int
    ) -> None:
        first = representatives(pairs)
        self.inner = matrix(pairs, inner, values.data, (first.size, width))
        self.total, self.outer = values.row[first], outer[first]
        self.sums = summing(self.total, values.shape[0])

    def __call__(self, outer: Block, inner: Block) -> Block:
        terms = self.inner @ inner
        terms *= outer.take(self.outer, axis=0)
        return np.asarray(self.sums @ terms)


class ReplicateTotals:
    """A total is Σ y (base weight) (the PSU's factor) (the cell's adjustment).

    That is a sum over cells of a sum over PSUs, or the reverse. Whichever order leaves the shorter
    outer sum is used. No order subtracts, so a domain that vanishes comes to exactly 0.
    """

    def __init__(self, chain: Chain, values: Sparse) -> None:
        entries = sparse.coo_array(values)
        total, unit = entries.row.astype(np.int64), entries.col
        entries.data = entries.data * chain.design.base_weights[unit]
        cell, psu = chain.cells.of[unit], chain.factor_rows[unit]
        self._cells, psus = chain.cells.base.shape
        by_cell, by_psu = renumber(total * self._cells + cell), renumber(total * psus + psu)
        self._outer_is_cell = count_of(by_cell) <= count_of(by_psu)
        order = (
            (by_cell, cell, psu, psus) if self._outer_is_cell else (by_psu, psu, cell, self._cells)
        )
        self._nested = _Nested(entries, *order)

    @cached_property
    def _by_psu(self) -> Sparse:
        return self._nested.inner.tocsc()

    def __call__(self, state: Pass) -> Block:
        if not self._outer_is_cell:
            return self._nested(state.replicate_factors, state.adjustments)
        if (moved := few_moved(state.replicate_factors)) is None:
            return self._nested(state.adjustments, state.replicate_factors)
        return self._where_few_move(state, moved)

    def _where_few_move(self, state: Pass, moved: Index) -> Block:
        """The PSUs whose factors are all 1 are summed once for the whole block."""
        nested, still = self._nested, np.ones(len(state.replicate_factors))
        still[moved] = 0
        shape = nested.sums.shape[0], self._cells
        unmoved = matrix(nested.total, nested.outer, nested.inner @ still, shape)
        # The others, term by term: each is one total's part in one cell and one PSU.
        terms = self._by_psu[:, moved].tocoo()
        total, cell, psu = nested.total[terms.row], nested.outer[terms.row], moved[terms.col]
        factors = state.replicate_factors[psu] * state.adjustments[cell]
        return np.asarray(
            unmoved @ state.adjustments + summing(total, shape[0], terms.data) @ factors
        )
