"""Holding a step to the ledger that it declares, where the gates cannot work out what is due.

That is so in replicates, whose incoming weights are not stored, and for a kind of step that has no
recheck of its own.
"""

import numpy as np

from steelyard.gates.evidence import Evidence, Passage
from steelyard.gates.gaps import Gaps, Measured, misplaced, relative, worst_replicates
from steelyard.gates.membership import one_class
from steelyard.gates.stage_tables import StageTables
from steelyard.methods.arrays import Mask

# A class's error is relative to its weight, and a control's to its scale.
_GAP = """coalesce(
    if(after = target, 0, abs(after - target) / if(stages.ledger = 'class', abs(target), scale)),
    'inf'
)"""


def replicates_against_ledger(tables: StageTables) -> Measured:
    """Each line's worst replicate, from the sums that the stage took."""
    after, targets, scales = tables.ledger["after"], tables.ledger["target"], tables.scales[:, None]
    with np.errstate(invalid="ignore"):
        gaps = relative(after - targets, np.where(np.isnan(scales), targets, scales))
    return worst_replicates(tables.labels, gaps)


def declared_roles(evidence: Evidence, stage: str) -> tuple[Mask, Mask]:
    """The units that the step says it adjusts, and those that it says it sets to 0."""
    adjusted, dropped = evidence.run.table(
        "SELECT adjusted IS TRUE, (NOT adjusted AND factor = 0) IS TRUE "
        "FROM weights LEFT JOIN step_groups USING (stage, step_group) "
        "WHERE stage = $stage ORDER BY unit",
        stage=stage,
    )
    return np.asarray(adjusted), np.asarray(dropped)


def declared_gaps(passage: Passage) -> Gaps:
    """Each line, summed afresh from the units' stored weights. A unit in none keeps its weight."""
    gaps, outside = _line_gaps(passage), _in_no_line(passage)
    if outside.any():
        units = one_class(outside, "units in no line of the ledger")
        gaps += misplaced(units, passage.outgoing, passage.incoming)
    return gaps


def _line_gaps(passage: Passage) -> Gaps:
    """A class must leave with the weight that it came with, and a control reach its target."""
    stages = passage.evidence.recipe.stages()
    return passage.evidence.run.execute(
        f"""
        WITH incoming AS (SELECT unit, weight FROM weights WHERE stage = $earlier),
        summed AS (
            SELECT line, fsum(amount * incoming.weight) AS weight_in,
                fsum(amount * outgoing.weight) AS weight_out
            FROM weights outgoing JOIN ledger_entries USING (stage, step_group)
            JOIN incoming USING (unit) WHERE stage = $stage GROUP BY line
        ),
        lines AS (
            SELECT stage, line, coalesce(weight_out, 0) AS after,
                if(stages.ledger = 'class', coalesce(weight_in, 0), target) AS target
            FROM ledger JOIN stages USING (stage) LEFT JOIN summed USING (line)
            WHERE stage = $stage AND replicate = 0
        )
        SELECT label, {_GAP}
        FROM lines JOIN ledger_lines USING (stage, line) JOIN stages USING (stage) ORDER BY line
        """,
        stage=passage.stage,
        earlier=stages[stages.index(passage.stage) - 1],
    ).fetchall()


def _in_no_line(passage: Passage) -> Mask:
    (outside,) = passage.evidence.run.table(
        "SELECT step_group NOT IN "
        "(SELECT step_group FROM ledger_entries WHERE stage = $stage AND amount <> 0) "
        "FROM weights WHERE stage = $stage ORDER BY unit",
        stage=passage.stage,
    )
    return np.asarray(outside)
