"""How the units of each estimate lie in the design, and the degrees of freedom that follow."""

import numpy as np

from steelyard.methods.arrays import Index, Mask, Sparse, representatives, summing
from steelyard.methods.design import SamplingStage
from steelyard.methods.variance.analysis import Analysis, Variance


def held(members: Sparse, groups: Index) -> Sparse:
    """Rows by groups: 1 where the group has any of the row's members."""
    return 1.0 * (members @ summing(groups).T != 0)


def _freedom(holding: Sparse, stratum: Index, sampled: Mask) -> Index:
    """min(Σ min(m_h, n_h - 1), Σ m_h - 1), where m_h of a stratum's n_h PSUs hold the row's units.

    It is -1 for a row with no unit in the PSUs that were `sampled`.
    """
    by_stratum = (holding @ summing(stratum, weights=sampled).T).tocoo()
    limits = np.maximum(np.bincount(stratum, sampled) - 1, 0)[by_stratum.col]
    count = holding.shape[0]
    within = np.bincount(by_stratum.row, np.minimum(by_stratum.data, limits), count)
    return np.minimum(within, np.bincount(by_stratum.row, by_stratum.data, count) - 1).astype(int)


def _stage_freedom(members: Sparse, stage: SamplingStage) -> Index:
    sampled = (stage.strata.corrections() > 0)[stage.strata.of]
    return _freedom(held(members, stage.of), stage.strata.of, sampled)


def degrees_of_freedom(analysis: Analysis, variance: Variance) -> Index:
    """For each row, from the sampled PSUs that hold its units, and at most the estimator's own.

    Where those are all taken whole, the variance is that of a later stage, phase or response,
    and so are the degrees of freedom.
    """
    members, design = analysis.targets.members, analysis.chain.design
    freedom = _stage_freedom(members, design.stages[0])
    is_sampled = freedom >= 0
    if units := variance.units:
        sampled = np.bincount(units.of, (design.strata.corrections() > 0)[design.strata.of]) > 0
        holding = held(members, units.of[design.psu])
        freedom = np.minimum(freedom, _freedom(holding, units.stratum, sampled))
    freedom = np.minimum(freedom, variance.df)
    later = np.diff(members.indptr) - 1
    for stage in reversed(design.later_stages):
        own = _stage_freedom(members, stage)
        later = np.where(own >= 0, own, later)
    varies = variance.values > 0
    freedom = np.where(is_sampled, freedom, np.where(varies, later, 0))
    return np.maximum(freedom, 1 * varies)


def confined(analysis: Analysis, psu_groups: Index) -> Mask:
    """Ratios whose units all lie in one sampled group of PSUs, which cannot show their spread."""
    targets, design = analysis.targets, analysis.chain.design
    holding = held(abs(targets.numerators) + abs(targets.denominators), psu_groups[design.psu])
    sampled = ~design.strata.whole[design.strata.of[representatives(psu_groups)]]
    return np.asarray(targets.is_ratio & (holding.sum(axis=1) == 1) & (holding @ sampled > 0))
