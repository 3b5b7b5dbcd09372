"""Figures for the report that the audit's tables do not already hold."""

from typing import Any

from steelyard.schemas.cycles import DEFAULT_CYCLE
from steelyard.schemas.sample_design import STATUSES
from steelyard.store.catalog import Store
from steelyard.store.database import Database, Row, StoreError

_MOST_CYCLES, _MOST_WEIGHTS = 24, 10


def title_of(row: Row) -> str:
    return f"{row['name']}: {row['domain']}" if row["domain"] else str(row["name"])


def cases(run: Database) -> list[Row]:
    """Units and base weight by status. A run that failed early has no weights."""
    found = run.rows(
        "SELECT status, count(*) AS units, count(*) / sum(count(*)) OVER () AS share, "
        "fsum(weight) AS weight, fsum(weight) / sum(fsum(weight)) OVER () AS weight_share "
        "FROM units LEFT JOIN (FROM weights WHERE stage = 'base') USING (unit) GROUP BY status"
    )
    if not found:
        return []
    no_weight = None if found[0]["weight"] is None else 0.0
    none = {"units": 0, "share": 0.0, "weight": no_weight, "weight_share": no_weight}
    by_status = {row["status"]: row for row in found}
    return [by_status.get(status, none | {"status": status}) for status in STATUSES]


def response_rates(amounts: list[Any]) -> list[float | None]:
    """AAPOR's rates 1, 3 and 5: all, a proportion, or none of the unknown cases are eligible."""
    if None in amounts:
        return [None] * 3
    respondents, nonrespondents, ineligible, unknown = amounts
    eligible = respondents + nonrespondents
    assumed = (1, eligible / (eligible + ineligible), 0)
    return [respondents / (eligible + share * unknown) for share in assumed]


def weights_after(run: Database, stage: str) -> Any:
    sql = "SELECT weight FROM weights WHERE stage = $stage AND weight <> 0 AND isfinite(weight)"
    return run.table(sql, stage=stage)[0].to_numpy()


def largest_weights(run: Database, stage: str) -> list[Row]:
    return run.rows(
        f"""
        WITH final AS (
            SELECT unit, weight, weight / median(weight) OVER () AS times_median,
                100 * weight / sum(weight) OVER () AS percent
            FROM weights WHERE stage = $stage AND weight <> 0
            ORDER BY weight DESC, unit LIMIT {_MOST_WEIGHTS}
        )
        SELECT row_number() OVER (ORDER BY final.weight DESC, unit) AS rank, id, final.weight,
            times_median, percent, base.weight AS base, final.weight / base.weight AS adjustment
        FROM final JOIN units USING (unit) JOIN weights base USING (unit)
        WHERE base.stage = 'base' ORDER BY rank
        """,
        stage=stage,
    )


def influential(run: Database, units: bool) -> list[Row]:
    """A PSU that is a single unit is not named, unless `units` is true."""
    return run.rows(
        """
        SELECT name, domain, share, shift,
            if($units OR size > 1, label, 'one unit in ' || stratum) AS psu
        FROM influences JOIN psus USING (psu)
        JOIN (SELECT psu, count(*) AS size FROM unit_psus GROUP BY psu) USING (psu)
        QUALIFY rank() OVER (PARTITION BY name, domain ORDER BY influences.rowid) <= 3
        ORDER BY share DESC
        """,
        units=units,
    )


def _trend_point(run: Database) -> Row:
    (point,) = run.rows(
        """
        SELECT cycle, run, (SELECT count(*) FROM units) AS units,
            (SELECT value FROM figures WHERE figure = 'response_rate') AS response_rate,
            (SELECT arg_max(kish, position) FROM summaries JOIN stages USING (stage)
                WHERE replicate = 0) AS kish
        FROM run
        """
    )
    estimates = run.rows("SELECT name, domain, value, lower, upper FROM main_estimates")
    return point | {"estimates": {title_of(row): row for row in estimates}}


def trend(store: Store, run: Database) -> list[Row]:
    """This run, after the latest completed run of each earlier cycle."""
    cycle, points = run.value("SELECT cycle FROM run"), []
    cycles, latest = list(dict.fromkeys(entry["cycle"] for entry in store.runs())), store.latest()
    earlier = [
        c for c in cycles[: cycles.index(cycle)] if c in latest and DEFAULT_CYCLE not in (c, cycle)
    ]
    for other in earlier[-_MOST_CYCLES:]:
        try:
            with store.open(latest[other]["run"]) as file:
                points.append(_trend_point(file))
        except StoreError:
            continue  # An archived or damaged month leaves a gap; `verify` reports it.
    return [*points, _trend_point(run)] if points else []
