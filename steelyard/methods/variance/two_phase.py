"""The variance of the double expansion (Särndal, Swensson and Wretman, result 9.3.1)."""

import numpy as np

from steelyard.errors import SteelyardError, listing
from steelyard.methods.arrays import Index, Vector, combine, quotient, representatives, summing
from steelyard.methods.steps.subsample import DoubleExpansion
from steelyard.methods.variance.analysis import Analysis, Variance


def two_phase(analysis: Analysis) -> Variance:
    """The double sum over selected units, from group sums.

    With y = w u it is Σ Σ ρ_kl C_kl y_k y_l + Σ Σ (1 - ρ_kl) y_k y_l, where ρ = π_k π_l / π_kl is
    1 between second-phase strata, ρ_g within one, and π_g for a unit with itself.
    """
    chain, strata = analysis.chain, analysis.chain.design.strata
    step = chain.stages[-1].step
    assert isinstance(step, DoubleExpansion)
    size, drawn = step.sampled, step.subsampled
    if (single := (drawn == 1) & (size > 1)).any():
        names = listing([step.parameter_labels[g] for g in np.flatnonzero(single).tolist()])
        raise SteelyardError(
            f"Step '{step.name}' has one selected unit in stratum {names}, so `two_phase` cannot "
            "estimate its variance. Merge it with another stratum."
        )
    units = np.flatnonzero(chain.carrying)
    group, psu = step.groups[units], chain.design.psu[units]
    stratum = strata.of[psu]
    pi = (drawn / size)[group]
    rho = quotient(drawn * (size - 1), size * (drawn - 1), 1.0)[group]
    # C_kl is `within` if k and l share a PSU, less `across` if they share a stratum.
    within = strata.multipliers[psu]
    across = within / strata.sizes[stratum]
    values = analysis.scores[:, units].T.tocsr()

    def squares(keys: list[Index], coefficients: Vector) -> Vector:
        sets = combine(keys, units.size)
        totals = summing(sets, weights=chain.weights[units]) @ values
        return totals.power(2).T @ coefficients[representatives(sets)]

    variance = squares([psu], within) - squares([stratum], across)
    variance += squares([psu, group], (rho - 1) * within)
    variance -= squares([stratum, group], (rho - 1) * across)
    variance += squares([group], 1 - rho)
    variance += squares([np.arange(units.size)], (rho - pi) * (1 - within + across))
    noise = 1e-12 * squares([group], rho)
    return Variance(np.where(np.abs(variance) < noise, 0, variance), strata.degrees_of_freedom)
