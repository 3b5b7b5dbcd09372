"""The measures that take nothing on a step's word, each giving (subject, replicate, value).

They call none of the steps' code: a fault there must not be able to hide itself.
"""

from collections.abc import Callable

import numpy as np

from steelyard.gates.control_totals import control_sets, control_totals
from steelyard.gates.declared import replicates_against_ledger
from steelyard.gates.evidence import Evidence, Passage
from steelyard.gates.gaps import Gaps, Measured, misplaced
from steelyard.gates.invariants import imbalances, normalizing, step_gaps
from steelyard.gates.membership import households, one_class
from steelyard.gates.replicate_controls import against_controls
from steelyard.gates.replicate_sums import ReplicateSums
from steelyard.gates.roles import passage_through
from steelyard.methods.arrays import Vector, representatives, sums_by
from steelyard.schemas.check_table import STEP_GAP
from steelyard.schemas.steps import (
    CalibrateSettings,
    NormalizeSettings,
    PropensitySettings,
    normalizations,
)


def _in_full_sample(gaps: Gaps) -> Measured:
    return [(subject, 0, gap) for subject, gap in gaps]


def _against_factors(settings: NormalizeSettings, passage: Passage) -> Measured:
    """Every replicate must have the full sample's factors."""
    classes, factors = normalizing(settings, passage)
    sums, sizes = ReplicateSums(passage), factors * classes.sums(np.abs(passage.incoming))
    targets = factors[:, None] * sums.of("before", classes.labels)
    return sums.against(classes.labels, targets, np.maximum(sizes, 1))


def step_gap(evidence: Evidence, stage: str) -> Measured:
    settings, passage = dict(evidence.recipe.named_steps())[stage], passage_through(evidence, stage)
    measured = _in_full_sample(step_gaps(settings, passage))
    if isinstance(settings, CalibrateSettings):
        if settings.composite:
            lines = replicates_against_ledger(evidence.tables(stage))
            measured += [line for line in lines if line[0].startswith("composite ")]
        return measured + against_controls(settings, passage)
    if isinstance(settings, NormalizeSettings):
        return measured + _against_factors(settings, passage)
    return measured + replicates_against_ledger(evidence.tables(stage))


def imbalance(evidence: Evidence, stage: str) -> Measured:
    settings = dict(evidence.recipe.named_steps())[stage]
    assert isinstance(settings, PropensitySettings)
    gaps = imbalances(settings, passage_through(evidence, stage))
    return _in_full_sample(gaps) + replicates_against_ledger(evidence.tables(stage))


def answering_receivers(evidence: Evidence, stage: str) -> Measured:
    """The units that carry each control. Blanks only keep their own weight, so a few will do."""
    settings = dict(evidence.recipe.named_steps())[stage]
    assert isinstance(settings, CalibrateSettings)
    sets = control_sets(settings, passage_through(evidence, stage))
    return evidence.run.execute(
        "SELECT label, arg_min(replicate, receivers), min(receivers) "
        "FROM ledger JOIN ledger_lines USING (stage, line) "
        "WHERE stage = $stage AND before <> 0 AND NOT list_contains($blanks::VARCHAR[], label) "
        "GROUP BY label, replicate > 0",
        stage=stage,
        blanks=[label for found in sets for label in found.blanks.labels],
    ).fetchall()


def _scale_since(evidence: Evidence, position: int) -> Vector:
    """What the `normalize` steps after this one have multiplied each final weight by."""
    steps, scale = evidence.recipe.named_steps(), np.ones(evidence.status.size)
    for later in normalizations([settings for _, settings in steps]):
        stage, settings = steps[later]
        if later > position and isinstance(settings, NormalizeSettings):
            classes, factors = normalizing(settings, passage_through(evidence, stage))
            scale[classes.among] *= factors[classes.of]
    return scale


def _clusters_kept(settings: CalibrateSettings, passage: Passage, final: Vector) -> Gaps:
    """Units of a cluster that the calibration left with one weight must still have one."""
    units = passage.receivers & (final != 0)
    homes = households(passage.evidence, settings.cluster, units)
    first, calibrated = representatives(homes)[homes], passage.outgoing[units]
    were_equal = sums_by(homes, ~np.isclose(calibrated, calibrated[first], 1e-9, 0)) == 0
    due = final.copy()
    due[units] = np.where(were_equal[homes], final[units][first], final[units])
    return misplaced(one_class(units, "one weight for each cluster"), final, due)


def calibration_kept(evidence: Evidence, _: str) -> Measured:
    """The final weights against the controls of each calibration that another step follows.

    `normalize` only changes the unit in which they are met.
    """
    final, measured = evidence.weights(evidence.recipe.stages()[-1]), []
    for position, (stage, settings) in enumerate(evidence.recipe.named_steps()[:-1]):
        if isinstance(settings, CalibrateSettings):
            passage = passage_through(evidence, stage)
            weights, margins = (
                final / _scale_since(evidence, position),
                control_totals(settings, passage),
            )
            gaps = [gap for totals in margins for gap in totals.gaps(weights, passage.incoming)]
            if settings.cluster:
                gaps += _clusters_kept(settings, passage, final)
            measured += [(f"{stage}: {label}", 0, gap) for label, gap in gaps]
    return measured


RECHECKS: dict[str, Callable[[Evidence, str], Measured]] = {
    STEP_GAP: step_gap,
    "imbalance": imbalance,
    "answering_receivers": answering_receivers,
    "calibration_kept": calibration_kept,
}
