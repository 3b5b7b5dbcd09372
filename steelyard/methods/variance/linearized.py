"""The linearised variance, with the score pulled back through every step."""

from collections.abc import Iterator

import numpy as np

from steelyard.methods.arrays import Block, summing
from steelyard.methods.variance.analysis import Analysis, Variance


def psu_influences(analysis: Analysis) -> Iterator[Block]:
    """Each PSU's total of base weight times z, as PSUs by a chunk of the estimates.

    It is the estimate's derivative with respect to the PSU's replicate factor.
    """
    chain = analysis.chain
    cells, design = chain.cells, chain.design
    to_cells = summing(cells.of, len(cells), chain.weights)
    to_psus = summing(design.psu, weights=chain.weights)
    base = cells.totals(design.base_weights)[:, None]
    adjustments = [np.ones_like(base)]
    for stage, groups in zip(chain.stages, cells.groups, strict=True):
        adjustments.append(adjustments[-1] * stage.factors[groups, None])
    for scores in analysis.chunks(len(cells)):
        influences = (to_psus @ scores).toarray()
        sums = (to_cells @ scores).toarray()
        through_factors = np.zeros_like(sums)
        for position, stage in reversed(list(enumerate(chain.stages))):
            back = stage.step.pullback(
                stage.incoming, stage.parameters, cells.sums[position] @ sums
            )
            per_base_weight = back.weights[cells.groups[position]] * adjustments[position]
            through_factors += per_base_weight
            sums += base * per_base_weight
            if back.copies is not None and stage.step.psus is not None:
                influences += summing(stage.step.psus, len(design.psus)) @ back.copies
        yield influences + cells.base.T @ through_factors


def direct_influences(analysis: Analysis) -> Iterator[Block]:
    """The same, as if no step's factors depended on the sample."""
    to_psus = summing(analysis.chain.design.psu, weights=analysis.chain.weights)
    return ((to_psus @ scores).toarray() for scores in analysis.chunks(0))


def linearized(analysis: Analysis) -> Variance:
    strata = analysis.chain.design.strata
    values = [strata.variance(influences) for influences in psu_influences(analysis)]
    return Variance(np.concatenate(values), strata.degrees_of_freedom)
