"""The measures that take nothing on a step's word, each giving (subject, replicate, value).

They call none of the steps' code: a fault there must not be able to hide itself.
"""

from collections.abc import Callable

import numpy as np

from steelyard.gates.control_totals import control_totals
from steelyard.gates.declared import replicates_against_ledger
from steelyard.gates.evidence import Evidence, Passage
from steelyard.gates.gaps import Gaps, Totals, relative
from steelyard.gates.invariants import imbalances, step_gaps
from steelyard.gates.roles import passage_through
from steelyard.schemas.check_table import STEP_GAP
from steelyard.schemas.steps import CalibrateSettings, PropensitySettings

Measured = list[tuple[str, int, float]]


def _in_full_sample(gaps: Gaps) -> Measured:
    return [(subject, 0, gap) for subject, gap in gaps]


def _against_controls(passage: Passage, margins: list[Totals]) -> Measured:
    """Each control's worst replicate. Only the size that shares are of is the step's own."""
    evidence = passage.evidence
    lines = {label: line for line, label in enumerate(evidence.line_labels(passage.stage))}
    sums = evidence.run.table(
        "SELECT after, target FROM ledger WHERE stage = $stage AND replicate > 0 "
        "ORDER BY line, replicate",
        stage=passage.stage,
    )
    if not sums.num_rows:
        return []
    # Lines by replicates. A last line of NaN stands for any control that the ledger lacks.
    lacking = np.full(sums.num_rows // len(lines), np.nan)
    after, claimed = (np.vstack([c.to_numpy().reshape(len(lines), -1), lacking]) for c in sums)
    measured: Measured = []
    for margin in margins:
        labels, targets = margin.classes.labels, margin.targets[:, None]
        rows = [lines.get(label, -1) for label in labels]
        if margin.follows_size:
            targets = targets / targets.sum() * claimed[rows].sum(axis=0)
        gaps = relative(after[rows] - targets, margin.scales(passage.incoming)[:, None])
        worst = gaps.argmax(axis=1) + 1
        measured += zip(labels, worst.tolist(), gaps.max(axis=1).tolist(), strict=True)
    return measured


def step_gap(evidence: Evidence, stage: str) -> Measured:
    settings, passage = dict(evidence.recipe.named_steps())[stage], passage_through(evidence, stage)
    measured = _in_full_sample(step_gaps(settings, passage))
    if isinstance(settings, CalibrateSettings):
        return measured + _against_controls(passage, control_totals(settings, passage))
    return measured + replicates_against_ledger(evidence.run, stage)


def imbalance(evidence: Evidence, stage: str) -> Measured:
    settings = dict(evidence.recipe.named_steps())[stage]
    assert isinstance(settings, PropensitySettings)
    gaps = imbalances(settings, passage_through(evidence, stage))
    return _in_full_sample(gaps) + replicates_against_ledger(evidence.run, stage)


def calibration_kept(evidence: Evidence, _: str) -> Measured:
    """The final weights against the controls of each calibration that another step follows."""
    final, measured = evidence.weights(evidence.recipe.stages()[-1]), []
    for stage, settings in evidence.recipe.named_steps()[:-1]:
        if isinstance(settings, CalibrateSettings):
            passage = passage_through(evidence, stage)
            for totals in control_totals(settings, passage):
                gaps = totals.gaps(final, passage.incoming)
                measured += [(f"{stage}: {label}", 0, gap) for label, gap in gaps]
    return measured


RECHECKS: dict[str, Callable[[Evidence, str], Measured]] = {
    STEP_GAP: step_gap,
    "imbalance": imbalance,
    "calibration_kept": calibration_kept,
}
