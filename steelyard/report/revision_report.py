"""The report on what changed between two runs."""

from markupsafe import Markup

from steelyard.report import charts
from steelyard.report.comparison import revised_series
from steelyard.report.figures import title_of
from steelyard.report.pages import render
from steelyard.store.catalog import Store
from steelyard.store.database import Row

_MOST_BARS, _MOST_CHARTS = 12, 4


def _series(store: Store, comparison: Row) -> list[Row]:
    """Where the new run revised the old one, every cycle that was revised with it."""
    new = store.find(comparison["new"])
    if new["parent"] != comparison["old"]:
        return []
    batch = [run["run"] for run in store.runs() if run["batch"] == new["batch"]]
    return sorted(revised_series(store, batch), key=lambda row: bool(row["domain"]))


def _series_charts(series: list[Row]) -> list[Markup]:
    drawn = []
    for title in list(dict.fromkeys(map(title_of, series)))[:_MOST_CHARTS]:
        rows = [row for row in series if title_of(row) == title]
        lines = {side: [row[side] for row in rows] for side in ("new", "old")}
        drawn.append(charts.series(title, [row["cycle"] for row in rows], lines, "estimate"))
    return drawn


def _bars(title: str, labels: list[str], values: list[float | None], measure: str) -> list[Markup]:
    pairs = [pair for pair in zip(labels, values, strict=True) if pair[1]][:_MOST_BARS]
    return (
        [charts.bars(title, [p[0] for p in pairs], [p[1] for p in pairs], measure)] if pairs else []
    )


def revision_report(store: Store, comparison: Row) -> str:
    controls, series = comparison["controls"], _series(store, comparison)
    shifts = sorted(comparison["estimates"], key=lambda row: -abs(row["change_in_se"] or 0))
    return render(
        "revision.html",
        comparison=comparison,
        old=store.find(comparison["old"]),
        new=store.find(comparison["new"]),
        shifts=shifts,
        large=[row for row in shifts if abs(row["change_in_se"] or 0) > 1],
        series=series,
        series_charts=_series_charts(series),
        control_charts=_bars(
            "The controls that moved most",
            [row["control"] for row in controls],
            [row["percent"] for row in controls],
            "change, %",
        ),
        shift_charts=_bars(
            "The estimates that moved most",
            [title_of(row) for row in shifts],
            [row["change_in_se"] for row in shifts],
            "change, in standard errors",
        ),
    )
