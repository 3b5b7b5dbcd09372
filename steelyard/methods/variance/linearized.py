"""The linearised variance, with the score pulled back through every step."""

from collections.abc import Iterator

import numpy as np

from steelyard.methods.arrays import Block, summing
from steelyard.methods.variance.analysis import Analysis, Variance
from steelyard.methods.variance.influence import Grouping, influences
from steelyard.methods.variance.shrinkage import measure_shrinkage


def psu_influences(analysis: Analysis) -> Iterator[Block]:
    """Each PSU's total of base weight times z, as PSUs by a chunk of the estimates.

    It is the estimate's derivative with respect to the PSU's replicate factor.
    """
    psus = Grouping(analysis.chain, analysis.chain.design.psu)
    return (influence.totals(psus) for influence in influences(analysis))


def direct_influences(analysis: Analysis) -> Iterator[Block]:
    """The same, as if no step's factors depended on the sample."""
    to_psus = summing(analysis.chain.design.psu, weights=analysis.chain.weights)
    return ((to_psus @ scores).toarray() for scores in analysis.chunks(0))


def linearized(analysis: Analysis) -> Variance:
    """V(base weight × z), with estimated controls' B′VB and what the correction takes away."""
    design, shrinkage = analysis.chain.design, measure_shrinkage(analysis, fpc=True)
    strata, psus = design.strata, Grouping(analysis.chain, design.psu)
    parts = (strata.variance(i.totals(psus)) + i.control_variance() for i in influences(analysis))
    values = np.concatenate(list(parts))
    values += shrinkage.stages + shrinkage.steps
    return Variance(values, strata.degrees_of_freedom, cautions=shrinkage.cautions(values))
