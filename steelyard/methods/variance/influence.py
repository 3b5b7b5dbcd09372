"""An estimate's derivatives by the weights at each stage, taken back through the steps."""

from collections.abc import Iterator

import numpy as np

from steelyard.methods.arrays import Block, Index, Sparse, Vector, count_of, matrix, summing
from steelyard.methods.engine.chain import Chain
from steelyard.methods.variance.analysis import Analysis


class Grouping:
    """Sums the units' influences into groups, such as PSUs."""

    def __init__(self, chain: Chain, groups: Index) -> None:
        self.of, shape = groups, (count_of(groups), len(chain.cells))
        self.final = summing(groups, weights=chain.weights)
        self.base = matrix(groups, chain.cells.of, chain.design.base_weights, shape)


class Influence:
    """For some estimates, each unit's weight times z, the estimate's derivative by that weight.

    Beside the final weight times the score, that has a part for each step whose factors depend
    on the sample. Those parts are the same, per base weight, for all units of a cell.
    """

    def __init__(self, chain: Chain, scores: Sparse, to_cells: Sparse) -> None:
        self._chain, self._scores, cells = chain, scores, chain.cells
        base = cells.totals(chain.design.base_weights)[:, None]
        adjustments = [np.ones_like(base)]
        for stage, groups in zip(chain.stages, cells.groups, strict=True):
            adjustments.append(adjustments[-1] * stage.factors[groups, None])
        sums = (to_cells @ scores).toarray()
        self._pullbacks = {}
        self._through = {len(chain.stages): np.zeros_like(sums)}
        """Cells by estimates: the parts of the steps from each position on."""
        for position, stage in reversed(list(enumerate(chain.stages))):
            back = stage.step.pullback(
                stage.incoming, stage.parameters, cells.sums[position] @ sums
            )
            per_base_weight = back.weights[cells.groups[position]] * adjustments[position]
            sums += base * per_base_weight
            self._pullbacks[position] = back
            self._through[position] = self._through[position + 1] + per_base_weight

    def __len__(self) -> int:
        return int(self._scores.shape[1])

    def totals(self, grouping: Grouping, steps_done: int = 0) -> Block:
        """Groups by estimates, for the weights after some steps; by default the base weights."""
        totals = (grouping.final @ self._scores).toarray()
        totals += grouping.base @ self._through[steps_done]
        for position in range(steps_done, len(self._chain.stages)):
            units = self._chain.stages[position].step.single_units
            if (copies := self._pullbacks[position].copies) is not None and units is not None:
                totals += summing(grouping.of[units], len(totals)) @ copies
        return np.asarray(totals)

    def control_variance(self) -> Vector:
        """B′VB: the variance from estimated controls, through every step that uses them."""
        parts = [b.control_errors for b in self._pullbacks.values() if b.control_errors is not None]
        return (
            np.asarray((np.sum(parts, axis=0) ** 2).sum(axis=0)) if parts else np.zeros(len(self))
        )

    def residuals(self, grouping: Grouping, position: int) -> Block:
        """Groups by estimates: w (z - the fitted value), as a step that selects hands them on."""
        stage, fitted = self._chain.stages[position], self._pullbacks[position].fitted
        assert fitted is not None
        shape = count_of(grouping.of), len(fitted)
        outgoing = matrix(grouping.of, stage.step.groups, stage.weights, shape)
        return np.asarray(self.totals(grouping, position + 1) - outgoing @ fitted)


def influences(analysis: Analysis, groups: int = 0) -> Iterator[Influence]:
    """For one chunk of the estimates after another. `groups` is the most that will be asked for."""
    chain = analysis.chain
    to_cells = summing(chain.cells.of, len(chain.cells), chain.weights)
    for scores in analysis.chunks(max(len(chain.cells), groups)):
        yield Influence(chain, scores, to_cells)
