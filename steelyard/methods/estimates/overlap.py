"""The correlation between two cycles' estimates, from their replicates or their shared PSUs."""

from collections.abc import Sequence

import numpy as np

from steelyard.methods.arrays import Block, Index, Vector, combine, quotient
from steelyard.methods.engine.chain import Chain
from steelyard.methods.estimates.rows import analyse
from steelyard.methods.estimates.targets import Targets
from steelyard.methods.sampling.design import Design
from steelyard.methods.sampling.units import Crossing
from steelyard.methods.variance.analysis import Analysis
from steelyard.methods.variance.linearized import linearized, psu_influences
from steelyard.methods.variance.replication import replicate

_VALUES_AT_ONCE = 10_000_000


def _in_order_of(columns: Sequence[str], psus: Crossing) -> Crossing:
    """Two recipes may list the same columns in different orders."""
    wanted, own = ([name.casefold() for name in names] for names in (columns, psus.columns))
    if sorted(wanted) != sorted(own):
        return psus
    order = list(map(own.index, wanted))
    categories = [psus.categories[position] for position in order]
    return Crossing(tuple(columns), categories, psus.codes, psus.parts[:, order])


def shared_psus(old: Design, new: Design) -> tuple[Index, Index]:
    """The positions, in each design, of the PSUs that have the same codes in both."""
    before, after = old.psus, _in_order_of(old.psus.columns, new.psus)
    if len(before.columns) != len(after.columns):
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    keys = [_common_codes(before, after, column) for column in range(len(before.columns))]
    earlier, later = np.split(combine(keys, len(before) + len(after)), [len(before)])
    places = np.full(len(before) + len(after), -1)
    places[earlier] = np.arange(earlier.size)
    second = np.flatnonzero(places[later] >= 0)
    return places[later[second]], second


def _common_codes(before: Crossing, after: Crossing, column: int) -> Index:
    """One column's categories for the PSUs of both, numbered alike."""
    numbers: dict[str, int] = {}
    found = []
    for psus in (before, after):
        own = [numbers.setdefault(key, len(numbers)) for key in psus.categories[column].keys]
        found.append(np.array(own)[psus.parts[:, column]])
    return np.concatenate(found)


def _multipliers(designs: Sequence[Design], shared: Sequence[Index]) -> Vector:
    """What makes the shared PSUs' products of deviations add to an unbiased covariance.

    With m of n₁ and n₂ PSUs shared, each product expects σ (1 - 1/n₁ - 1/n₂ + m / (n₁ n₂)), and
    the covariance is σ (m - n₁ n₂ / N). With all shared, this is c_h n_h / (n_h - 1).
    """
    strata = [design.strata.of[psus] for design, psus in zip(designs, shared, strict=True)]
    pair = combine(strata, strata[0].size)
    m = np.bincount(pair)[pair]
    n1, n2 = (d.strata.sizes[h] for d, h in zip(designs, strata, strict=True))
    c1, c2 = (d.strata.corrections()[h] for d, h in zip(designs, strata, strict=True))
    by_chance = np.sqrt(n1 * np.maximum(1 - c1, 0) * n2 * np.maximum(1 - c2, 0))
    lifted = np.sqrt(np.maximum(c1, 1) * np.maximum(c2, 1)) * (c1 > 0) * (c2 > 0)
    expected = np.where((n1 > 1) & (n2 > 1), 1 - 1 / n1 - 1 / n2 + m / (n1 * n2), 1)
    return lifted * (1 - by_chance / m) / expected


def _deviations(chain: Chain, targets: Targets) -> Block:
    analysis = Analysis(chain, targets, np.zeros((len(targets), 0)))
    return chain.design.strata.deviations(np.hstack(list(psu_influences(analysis))))


def replicate_correlations(chains: Sequence[Chain], targets: Sequence[Targets]) -> Vector:
    """Σ √(k_r k′_r) (θ_r - θ)(θ′_r - θ′) over the standard errors, for paired replicates."""
    deviations, variances = [], []
    for chain, rows in zip(chains, targets, strict=True):
        analysis = analyse(chain, rows)
        own = chain.replicates.deviations(analysis.values, analysis.replicated)
        deviations.append(own * np.sqrt(chain.replicates.scales))
        variances.append(replicate(analysis).values)
    covariances = (deviations[0] * deviations[1]).sum(axis=1)
    return np.clip(quotient(covariances, np.sqrt(variances[0] * variances[1])), -1, 1)


def _variances(chain: Chain, targets: Targets) -> Vector:
    return linearized(Analysis(chain, targets, np.zeros((len(targets), 0)))).values


def psu_correlations(
    chains: Sequence[Chain], targets: Sequence[Targets], shared: Sequence[Index]
) -> Vector:
    """For each pair of rows, from the PSUs' derivatives through every step of each cycle."""
    designs, count = [chain.design for chain in chains], len(targets[0])
    multipliers, found = _multipliers(designs, shared), np.zeros(count)
    width = max(1, _VALUES_AT_ONCE // max(len(design.psus) for design in designs))
    for rows in (range(start, min(start + width, count)) for start in range(0, count, width)):
        before, after = (side.select(rows) for side in targets)
        old, new = _deviations(chains[0], before), _deviations(chains[1], after)
        spread = _variances(chains[0], before) * _variances(chains[1], after)
        found[rows] = quotient(multipliers @ (old[shared[0]] * new[shared[1]]), np.sqrt(spread))
    return np.clip(found, -1, 1)
