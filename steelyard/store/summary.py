"""A run at a glance: its stages, what its gates found, and its estimates."""

from steelyard.store.database import Database, Row
from steelyard.store.verdicts import STOPPED, WARNED, describe, failure_messages, verdicts


def stage_rows(run: Database, replicate: int = 0) -> list[Row]:
    return run.rows(
        """
        SELECT stage, lag(units, 1, units) OVER (ORDER BY position) AS units_in,
            units AS units_out, weight_sum, min_factor, max_factor, kish, r_indicator,
            coalesce(passed, 0) AS passed, coalesce(warned, 0) AS warned,
            coalesce(stopped, 0) AS stopped, reused_from
        FROM stages JOIN summaries USING (stage) LEFT JOIN (
            SELECT stage, count_if(outcome = 'passed')::INTEGER AS passed,
                count_if(outcome = 'warned')::INTEGER AS warned,
                count_if(outcome = 'stopped')::INTEGER AS stopped
            FROM checks GROUP BY stage
        ) USING (stage)
        WHERE replicate = $replicate ORDER BY position
        """,
        replicate=replicate,
    )


def summarise(run: Database, units: bool = False) -> Row:
    """Its messages name units only if `units` is true."""
    (about,) = run.rows("SELECT run, cycle, survey, state, parent, failed_stage FROM run")
    found = verdicts(run)
    return about | {
        "replicates": run.value("SELECT count(*) FROM replicates"),
        "stages": stage_rows(run),
        "stopped": any(verdict["outcome"] == STOPPED for verdict in found),
        "problems": failure_messages(run, units),
        "warnings": [describe(v, units) for v in found if v["outcome"] == WARNED],
        "notes": run.column("SELECT note FROM notes"),
        "estimates": run.rows("FROM estimates"),
    }
