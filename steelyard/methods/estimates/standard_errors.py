"""Which variances can be believed. A zero is exact and explained, or else it is left blank."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from steelyard.methods.arrays import Block, Index, Mask, Vector, quotient, renumber, summing
from steelyard.methods.calibration.calibrate import Calibration
from steelyard.methods.engine.chain import Chain
from steelyard.methods.estimates.degrees_of_freedom import confined
from steelyard.methods.variance.analysis import Analysis, Variance
from steelyard.methods.variance.influence import Grouping, influences
from steelyard.methods.variance.linearized import psu_influences

NOT_ESTIMABLE = "not estimable"
FIXED_BY_CONTROLS = "the controls fix this estimate, so it has no sampling error"
FIXED_BY_DESIGN = "the design fixes this estimate, so it has no sampling error"
SAME_VALUE = "all its units have the same value, so no error can be seen"
LEANS_ON_LONELY = "the standard error may be too low, as much of the domain lies in lonely strata"
_SUSPECT, _NOISE = 1e-4, 1e-7
"""Shares of an estimate's `direct_errors`."""
_BORROWED, _MUCH = 0.9, 0.2


@dataclass(eq=False)
class Assessment:
    variances: Vector
    """NaN where there is none."""
    notes: NDArray[np.object_]
    exact: Mask
    """The rows that have no sampling error."""

    def blank(self, rows: Mask | Index | int, reason: str) -> None:
        self.variances[rows], self.exact[rows] = np.nan, False
        self.notes[rows] = f"{NOT_ESTIMABLE}: {reason}"


def assess(analysis: Analysis, variance: Variance) -> Assessment:
    """Later reasons replace earlier ones, as they say more."""
    count, design = len(analysis.targets), analysis.chain.design
    found = Assessment(variance.values.copy(), np.full(count, "", object), np.zeros(count, bool))
    _explain_zeros(analysis, found)
    for row, caution in variance.cautions.items():
        if found.notes[row] != FIXED_BY_CONTROLS and found.variances[row] >= 0:
            found.notes[row] = caution
    found.blank(
        (found.notes == "") & ~(found.variances >= 0), "the estimator gives no positive variance"
    )
    if design.strata.policy == "average" and design.strata.lonely.any():
        _check_borrowing(analysis, found)
    if design.strata.policy == "centre" and design.strata.lonely.any():
        _check_centring(analysis, found)
    fixed = found.notes == FIXED_BY_CONTROLS
    if variance.units:
        reason = "the domain lies in one group or half of the replicates"
        found.blank(confined(analysis, variance.units.of) & ~fixed, reason)
    found.blank(
        confined(analysis, np.arange(len(design.psus))) & ~fixed, "the domain lies in one PSU"
    )
    for row, reason in variance.gaps.items():
        found.blank(row, reason)
    found.blank(np.isnan(analysis.values), "the denominator is 0")
    found.blank(analysis.targets.counts == 0, "no unit has a value")
    return found


def _check_borrowing(analysis: Analysis, found: Assessment) -> None:
    """Under `lonely_psu: average`, a lonely stratum's variance is borrowed from all the others.

    A domain that leans on lonely strata has too little there to borrow from.
    """
    design, strata = analysis.chain.design, analysis.chain.design.strata
    by_stratum = (
        analysis.targets.members @ summing(strata.of[design.psu], weights=design.base_weights**2).T
    )
    counted = by_stratum @ strata.corrections()
    due = by_stratum @ (1 - strata.fractions())
    open_ = found.notes != FIXED_BY_CONTROLS
    found.notes[open_ & (counted < _BORROWED * due) & (found.variances >= 0)] = LEANS_ON_LONELY
    found.notes[open_ & (due < _BORROWED * counted) & (found.notes == "")] = (
        "the standard error may be too high, as it is raised for lonely strata that hold little "
        "of the domain"
    )
    found.blank(open_ & (counted == 0) & (due > 0), "the domain lies in lonely strata")


def _check_centring(analysis: Analysis, found: Assessment) -> None:
    """Under `lonely_psu: centre`, differences between strata count as sampling error."""
    strata = analysis.chain.design.strata
    lonely = strata.multipliers * strata.lonely[strata.of]
    parts = [lonely @ strata.deviations(totals) ** 2 for totals in psu_influences(analysis)]
    found.notes[(np.concatenate(parts) > _MUCH * found.variances) & (found.notes == "")] = (
        "the standard error may be too high, as much of it is the distance of lonely PSUs from "
        "the mean of all"
    )


def _explain_zeros(analysis: Analysis, found: Assessment) -> None:
    """A variance that vanishes is exact only if no other sample could give another estimate."""
    chain, targets, direct = analysis.chain, analysis.targets, analysis.direct_errors
    errors = np.sqrt(np.abs(found.variances))
    gross = targets.summed(np.abs(targets.coefficients * targets.terms.estimate(chain.weights)))
    constant = targets.is_ratio & (direct <= 1e-13 * gross) | (direct == 0)
    found.variances[constant] = 0
    is_plain = np.array([interval == "t" for interval in targets.intervals])
    found.notes[constant & is_plain] = SAME_VALUE
    rows = np.flatnonzero(~constant & (errors <= _SUSPECT * direct))
    if not rows.size:
        return
    size, spread = _unit_spreads(replace(analysis, targets=targets.select(rows.tolist())))
    errors, noise = errors[rows], _NOISE * direct[rows]
    by_controls = size <= noise
    by_design = ~by_controls & (spread <= noise / 100) & (errors <= 10 * noise)
    for among, note in ((by_controls, FIXED_BY_CONTROLS), (by_design, FIXED_BY_DESIGN)):
        found.variances[rows[among]], found.notes[rows[among]] = 0, note
        found.exact[rows[among]] = True
    unanswered = chain.carrying & chain.status.unanswered
    incomplete = (targets.missing[rows] > 0) | unanswered.any()
    found.notes[rows[by_design & incomplete]] += "; the error from missing answers is not counted"
    unexplained = rows[~by_controls & ~by_design & (errors <= 10 * _NOISE * spread)]
    if chain.replicates.method == "supplied":
        found.notes[unexplained] = "every replicate gives the same value, as for a control"
    else:
        found.blank(unexplained, "its units differ, but its PSUs or replicates do not")


def _households(chain: Chain) -> list[Grouping]:
    """The clusters of each calibration that has any. A unit that it leaves out stands alone."""
    found, alone = [], np.arange(len(chain.units))
    for step in (stage.step for stage in chain.stages):
        if isinstance(step, Calibration) and step.clusters is not None:
            groups = np.where(step.adjusts[step.groups], step.clusters, alone.size + alone)
            found.append(Grouping(chain, renumber(groups)))
    return found


def _unit_spreads(analysis: Analysis) -> tuple[Vector, Vector]:
    """The size of the units' influences, and their spread within the strata that were sampled.

    Where a household shares one factor, controls also fix what cancels among its members, such
    as a count of its heads. The spread is the lesser of that of base weight × z, which a measure
    of size makes constant, and that of z itself, which is constant for a count.
    """
    chain, design = analysis.chain, analysis.chain.design
    singly, stratum = Grouping(chain, np.arange(len(chain.units))), design.strata.of[design.psu]
    sampled, to_strata = (design.strata.corrections() > 0)[stratum], summing(stratum)

    def spread_about(totals: Block, pattern: Vector) -> Vector:
        means = quotient(to_strata @ totals, (to_strata @ pattern)[:, None])
        return np.sqrt(sampled @ (totals - pattern[:, None] * means[stratum]) ** 2)

    sizes, spreads, households = [], [], _households(chain)
    for influence in influences(analysis, stratum.size):
        totals = influence.totals(singly)
        controls = np.sqrt(influence.control_variance())
        parts = [totals, *map(influence.totals, households)]
        sizes.append(np.min([np.linalg.norm(part, axis=0) for part in parts], axis=0) + controls)
        patterns = np.ones(stratum.size), design.base_weights
        spreads.append(np.minimum(*(spread_about(totals, p) for p in patterns)) + controls)
    return np.concatenate(sizes), np.concatenate(spreads)
