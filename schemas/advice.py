"""Lines of a recipe that a message offers, written so that they can be pasted."""

from collections.abc import Sequence


def in_sql(column: str) -> str:
    return '"' + column.replace('"', '""') + '"'


def in_recipe(expression: str) -> str:
    return "'" + expression.replace("'", "''") + "'"


def frame_size_from(column: str, strata: Sequence[str], psu: Sequence[str]) -> str:
    """How to get `frame_size` from a column of sampling fractions, or of corrections."""
    sampled = f"count(DISTINCT ({', '.join(map(in_sql, psu))}))" if psu else "count(*)"
    within = f"PARTITION BY {', '.join(map(in_sql, strata))}" if strata else ""
    fraction, correction = (
        f"`derive: {{psus_in_frame: {in_recipe(f'{sampled} OVER ({within}) / {divisor}')}}}`"
        for divisor in (in_sql(column), f"(1 - {in_sql(column)})")
    )
    return (
        f"If it holds the sampling fraction n/N, add {fraction}; if 1 - n/N, add {correction}; "
        "and then use `frame_size: psus_in_frame`"
    )
