"""Cells: sets of units that every step treats alike, and so share one adjustment."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from steelyard.methods.arrays import (
    Block,
    Index,
    Sparse,
    Vector,
    combine,
    count_of,
    few_moved,
    matrix,
    representatives,
    summing,
    sums_by,
)
from steelyard.methods.engine.step import Step
from steelyard.methods.sampling.design import Design


class Cells:
    def __init__(self, design: Design, steps: Sequence[Step], factor_rows: Index) -> None:
        self.of = combine([step.groups for step in reversed(steps)], design.psu.size)
        """Each unit's cell."""
        self.members = representatives(self.of)
        self.groups = [step.groups[self.members] for step in steps]
        """For each step, each cell's group."""
        self.sums = [
            summing(groups, step.keeps.size)
            for groups, step in zip(self.groups, steps, strict=True)
        ]
        """For each step, groups by cells."""
        self._factor_rows = factor_rows
        self.base = self.by_factor(design.base_weights)

    def __len__(self) -> int:
        return self.members.size

    def by_factor(self, values: Vector | float) -> Sparse:
        """Totals of unit values, to be multiplied by a block of replicate factors."""
        return matrix(self.of, self._factor_rows, values, (len(self), count_of(self._factor_rows)))

    @cached_property
    def _base_by_psu(self) -> Sparse:
        return self.base.tocsc()

    def base_weights(self, psu_factors: Block) -> Block:
        """Cells by replicates."""
        if (moved := few_moved(psu_factors)) is None:
            return np.asarray(self.base @ psu_factors)
        still = np.ones(len(psu_factors))
        still[moved] = 0
        weights = self._base_by_psu[:, moved] @ psu_factors[moved]
        weights += (self.base @ still)[:, None]
        return np.asarray(weights)

    def totals(self, values: Vector) -> Vector:
        return sums_by(self.of, values, len(self))
