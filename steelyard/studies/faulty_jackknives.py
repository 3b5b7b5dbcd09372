"""The two jackknives for double expansion that Kott and Stukel show to fail.

No recipe can ask for them. They are here so that the study can show why.
"""

import numpy as np

from steelyard.methods.arrays import Index, Mask, matrix, quotient
from steelyard.methods.replicates.factors import Replicates
from steelyard.methods.variance.analysis import Analysis, Variance

FIXED, RECOUNTED = "jackknife, fixed expansion", "jackknife, recounted expansion"


def faulty_jackknives(
    analysis: Analysis, replicates: Replicates, strata: Index, selected: Mask
) -> dict[str, Variance]:
    """From a double-expansion analysis, the first phase's jackknife and the second's strata."""
    design = analysis.chain.design
    targets = analysis.targets
    factors = replicates.factors(range(1, len(replicates) + 1))
    shape = int(strata.max()) + 1, len(design.psus)
    first, second = (matrix(strata, design.psu, counted, shape) for counted in (1.0, selected))
    # Equation 16 keeps M_g / m_g. Equation 17 counts both again without the deleted PSU.
    kept = (factors > 0).astype(float)
    recounted = quotient(first @ kept, second @ kept)
    expansions = {
        FIXED: analysis.chain.weights[:, None],
        RECOUNTED: (design.base_weights * selected)[:, None] * recounted[strata],
    }
    found = {}
    for name, expanded in expansions.items():
        weights = expanded * factors[design.psu]
        replicated = targets.values(targets.numerators @ weights, targets.denominators @ weights)
        values = np.asarray(replicates.variance(analysis.values, replicated))
        found[name] = Variance(values, replicates.degrees_of_freedom)
    return found
