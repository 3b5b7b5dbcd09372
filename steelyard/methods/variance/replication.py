"""Variances from replicates."""

import numpy as np

from steelyard.methods.arrays import Block, scale_rows
from steelyard.methods.sweep import blocks
from steelyard.methods.variance.analysis import Analysis, Variance


def from_replicates(analysis: Analysis, replicated: Block) -> Variance:
    """Σ k_r (θ_r - θ)²."""
    replicates = analysis.chain.replicates
    vanished = np.isnan(replicated)
    # A replicate's description names a PSU, and the table of estimates must name no unit.
    name = replicates.describe if analysis.chain.design.clustered else "replicate {}".format
    gaps = {
        int(row): f"the domain vanishes in {name(int(vanished[row].argmax()) + 1)}"
        for row in np.flatnonzero(vanished.any(axis=1))
    }
    values = replicates.variance(analysis.values, replicated)
    return Variance(values, replicates.degrees_of_freedom, gaps)


def replicate(analysis: Analysis) -> Variance:
    return from_replicates(analysis, analysis.replicated)


def replicate_shortcut(analysis: Analysis) -> Variance:
    """The replicate factors on the final weights, with no step redone (Yung and Rao, section 6)."""
    chain, targets = analysis.chain, analysis.targets
    to_psus = scale_rows(chain.design.psu_sums.T.tocsr(), chain.weights)
    numerators, denominators = targets.numerators @ to_psus, targets.denominators @ to_psus
    factors = map(chain.replicates.factors, blocks(chain))
    estimates = [targets.values(numerators @ block, denominators @ block) for block in factors]
    return from_replicates(analysis, np.hstack(estimates)[:, 1:])
