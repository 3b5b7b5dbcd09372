"""What a calibration must reach in each replicate, where its controls may move."""

import numpy as np

from steelyard.gates.control_totals import ControlSet, control_sets, controls_read, covered
from steelyard.gates.evidence import Passage
from steelyard.gates.gaps import Measured
from steelyard.gates.membership import crossed
from steelyard.gates.replicate_sums import ReplicateSums
from steelyard.methods.arrays import Block, Index, Vector, quotient, summing, sums_by
from steelyard.methods.replicates.control_pairing import pair_controls
from steelyard.schemas.steps import CalibrateSettings

_UNPAIRED = "replicates of the controls that none of ours carries"


def against_controls(settings: CalibrateSettings, passage: Passage) -> Measured:
    """Each control's worst replicate."""
    sums = ReplicateSums(passage)
    if not sums.count:
        return []
    theirs = next((row.scales for row in controls_read(settings, passage) if row.scales), ())
    source, multipliers = _pairing(passage, theirs)
    measured: Measured = []
    if np.setdiff1d(np.arange(len(theirs)) + 1, source).size:
        measured.append((_UNPAIRED, 1, np.inf))
    for found in control_sets(settings, passage):
        labels, totals = found.classes.labels, found.values[:, :1]
        values = np.broadcast_to(found.values, (len(labels), len(theirs) + 1))
        targets: Block = totals + multipliers * (values[:, source] - totals)
        if found.follows_size:
            targets = _resized(settings, passage, found, targets, sums)
        targets = found.blanks.kept(targets, sums.of("before", labels))
        scales = found.in_full_sample(passage.incoming).scales(passage.incoming)
        measured += sums.against(labels, targets, scales)
    return measured


def _pairing(passage: Passage, theirs: tuple[float, ...]) -> tuple[Index, Vector]:
    """For each of our replicates, which of the controls' it carries, from 1, and how far it moves.

    Which one is a draw by the seed, and any draw would do. The moves must be such that
    Σ k_r m_r², over those of ours that carry replicate s, is its own scale k′_s.
    """
    evidence = passage.evidence
    ours = evidence.run.table("SELECT scale FROM replicates ORDER BY replicate")[0].to_numpy()
    if not theirs:
        return np.zeros(ours.size, dtype=int), np.zeros(ours.size)
    assert evidence.recipe.replicates
    source = pair_controls(ours, theirs, evidence.recipe.replicates.seed).source[1:]
    return source, np.sqrt(quotient(np.r_[0, theirs][source], np.bincount(source)[source] * ours))


def _resized(
    settings: CalibrateSettings,
    passage: Passage,
    found: ControlSet,
    targets: Block,
    sums: ReplicateSums,
) -> Block:
    """The targets as shares of each group's incoming weight in each replicate.

    Units that are left out are in no line, so the size of a group that has any is the step's own.
    """
    classes, among = found.classes, covered(settings, passage)
    of_unit = np.zeros(among.size, dtype=int)
    of_unit[among], keys = crossed(passage.evidence, settings.shares_within, among)
    groups = np.zeros(len(classes.labels), dtype=int)
    groups[classes.of] = of_unit[classes.among]
    to_groups = summing(groups, len(keys))
    arrived, claimed = (to_groups @ sums.of(name, classes.labels) for name in ("before", "target"))
    left_out = sums_by(of_unit, among & passage.donors, len(keys))[:, None] > 0
    sizes = np.where(left_out, claimed, arrived)
    return np.asarray(targets * quotient(sizes, to_groups @ targets)[groups])
