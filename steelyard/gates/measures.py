"""What the gates measure: queries on a run's tables, each giving (subject, replicate, value).

The full sample is measured afresh from the stored weights of units. Replicates have no stored
unit weights, so they are measured from the sums that the stage took of its outgoing weights.
The steps' invariants need more than a query, and are in `rechecks`.
"""

import pyarrow as pa

from steelyard.gates.evidence import Evidence
from steelyard.gates.rechecks import RECHECKS
from steelyard.gates.suites import FULL, Check
from steelyard.store.database import Database, Row

_SHARED = """
    this AS (FROM weights WHERE stage = $stage),
    final AS (FROM weights WHERE stage = (SELECT arg_max(stage, position) FROM stages)),
    lines AS (FROM ledger_lines WHERE stage = $stage),
    entries AS (FROM ledger_entries WHERE stage = $stage),
    sums AS (FROM ledger JOIN lines USING (stage, line)),
    replicated AS (FROM summaries WHERE stage = $stage AND replicate > 0),
    moves AS (
        SELECT figure, subject, abs(now.value - earlier.value) AS change,
            abs(earlier.value) AS size, sqrt(now.se ^ 2 + earlier.se ^ 2) AS se
        FROM baseline earlier JOIN figures now USING (stage, figure, subject)
        WHERE stage = $stage AND change NOTNULL
    ),
    adjustments AS (
        SELECT DISTINCT step_group, factor FROM this JOIN step_groups USING (stage, step_group)
        WHERE adjusted
    ),
    factors AS (
        SELECT label, min(factor) AS smallest, max(factor) AS largest
        FROM adjustments JOIN entries USING (step_group) JOIN lines USING (line)
        GROUP BY line, label
        UNION ALL
        SELECT 'all units', min(factor), max(factor) FROM adjustments
        HAVING NOT EXISTS (FROM entries)
    )
"""

MEASURES = {
    "unweighted_response_rate": """
        SELECT subject, 0, value FROM figures WHERE figure = 'response_rate'""",
    "response_rate": """
        SELECT 'all units', replicate, response_rate FROM summaries WHERE stage = $stage""",
    "missing_weights": """
        SELECT 'all units', 0, (SELECT count(*) FROM units) - count(*) FILTER (isfinite(weight))
        FROM this UNION ALL SELECT 'all units', replicate, missing_weights FROM replicated""",
    "negative_weights": """
        SELECT 'all units', 0, count(*) FILTER (weight < 0) FROM this
        UNION ALL SELECT 'all units', replicate, negative_weights FROM replicated""",
    "kish": """
        SELECT 'all units', 0, count(*) * sum(weight * weight) / sum(weight) ^ 2
        FROM this WHERE weight <> 0
        UNION ALL SELECT 'all units', replicate, kish FROM replicated""",
    "receivers": "SELECT label, replicate, receivers FROM sums WHERE before <> 0",
    "largest_factor": """
        SELECT label, 0, largest FROM factors
        UNION ALL SELECT 'all units', replicate, max_factor FROM replicated""",
    # Where a class's receivers share one factor, the ledger has it for every replicate.
    "largest_class_factor": """
        SELECT label, 0, largest FROM factors
        UNION ALL SELECT label, replicate, factor FROM sums
            WHERE replicate > 0 AND receivers > 0""",
    "smallest_factor": """
        SELECT label, 0, smallest FROM factors
        UNION ALL SELECT 'all units', replicate, min_factor FROM replicated""",
    "unadjusted_weight": """
        SELECT 'all units', 0, sum(if(status IN ('nonrespondent', 'unknown'), weight, 0))
            / sum(weight) FROM final JOIN units USING (unit)""",
    "trimmed_share": """
        SELECT 'all units', replicate, trimmed_share FROM summaries WHERE stage = $stage""",
    "link_rate": """
        SELECT 'all units', 0, link_rate FROM summaries
        WHERE stage = $stage AND replicate = 0 AND link_rate NOTNULL""",
    "composite_drift": """
        SELECT concat_ws(': ', total, nullif(domain, '')), 0,
            abs(composite - direct) / difference_se
        FROM composite_effects WHERE stage = $stage AND difference_se > 1e-7 * abs(direct)""",
    "not_estimable": "SELECT 'all estimates', 0, count(*) FILTER (se ISNULL) FROM estimates",
    "response_rate_change": "SELECT subject, 0, change FROM moves WHERE figure = 'response_rate'",
    **{
        f"{figure}_change": f"""
            SELECT subject, 0, if(change = 0, 0, change / size) FROM moves
            WHERE figure = '{figure}'"""
        for figure in ("sample_size", "control", "factor")
    },
    # An estimate that the controls fix has no standard error to measure its change in.
    "estimate_change": "SELECT subject, 0, change / se FROM moves WHERE se > 1e-7 * size",
}

# For the measures that count things: which things, as (subject, value, is_unit).
_CULPRITS = {
    "missing_weights": """
        SELECT id, weight, true FROM units LEFT JOIN this USING (unit)
        WHERE isfinite(weight) IS NOT TRUE ORDER BY unit""",
    "negative_weights": """
        SELECT id, weight, true FROM this JOIN units USING (unit) WHERE weight < 0 ORDER BY 2""",
    "not_estimable": """
        SELECT DISTINCT concat_ws(': ', name, nullif(domain, '')), NULL, false FROM estimates
        WHERE se ISNULL ORDER BY 1""",
}


def measure(evidence: Evidence, stage: str, name: str, bound: str) -> list[Row]:
    """Each subject's value in the full sample, and in its worst replicate."""
    run = evidence.run
    if name in MEASURES:
        return _worst(run, stage, MEASURES[name], bound)
    measured = RECHECKS[name](evidence, stage)
    if not measured:
        return []
    columns = [pa.array(column) for column in zip(*measured, strict=True)]
    with run.lending(pa.table(columns, names=["subject", "replicate", "value"])):
        return _worst(run, stage, "FROM lent", bound)


def _worst(run: Database, stage: str, query: str, bound: str) -> list[Row]:
    """A range expectation lets a null pass, so a missing value is made infinitely bad."""
    worst, order = ("-inf", "ASC") if bound == "min" else ("inf", "DESC")
    return run.rows(
        f"""
        WITH {_SHARED}, measured (subject, replicate, raw) AS ({query}),
        known AS (
            SELECT subject, replicate,
                if(raw ISNULL OR isnan(raw::DOUBLE), '{worst}'::DOUBLE, raw::DOUBLE) AS value
            FROM measured
        )
        SELECT subject, arg_{bound}(replicate, value) AS replicate, {bound}(value) AS value,
            false AS is_unit
        FROM known GROUP BY subject, replicate > 0 ORDER BY 3 {order}, 1
        """,
        stage=stage,
    )


def culprits(run: Database, check: Check) -> list[Row]:
    if check.scope != FULL or check.measure not in _CULPRITS:
        return []
    return run.rows(
        f"WITH {_SHARED}, found (subject, value, is_unit) AS ({_CULPRITS[check.measure]}) "
        "SELECT subject, 0 AS replicate, value::DOUBLE AS value, is_unit FROM found",
        stage=check.stage,
    )
