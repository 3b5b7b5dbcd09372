"""The estimates over time: levels, moving averages and changes."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from steelyard.errors import SteelyardError, counted, listing
from steelyard.methods.estimates.pairing import LATER
from steelyard.methods.estimates.standard_errors import NOT_ESTIMABLE
from steelyard.methods.series.cycle_totals import are_coordinated
from steelyard.methods.series.differences import difference
from steelyard.methods.series.points import Cycle, Points, average, joined
from steelyard.methods.series.pooled_quantiles import QuantileUnits, with_pooled_quantiles
from steelyard.progress import announce
from steelyard.survey.change import ROTATION, change_between, main_variance
from steelyard.survey.result import Result, weighting_of
from steelyard.survey.timeline import Timeline
from steelyard.survey.weighting import Weighting

COLUMNS = ["cycle", "name", "domain", "value", "se", "df", "lower", "upper", "note"]
_UNCOORDINATED = (
    f"{NOT_ESTIMABLE}: the cycles' replicates do not continue each other, as those of a `panel` "
    "with the bootstrap do"
)


def series(results: Iterable[Result], average: int = 1, change: int = 0) -> pd.DataFrame:
    """Each estimate in each cycle, averaged over `average` cycles, less that of `change` before.

    A row is named for the last cycle that it takes in. Standard errors of averages and changes
    follow the coordinated replicates. A row that has none says why in its `note`.
    """
    if isinstance(results, Result | str) or not isinstance(results, Iterable):
        raise SteelyardError("A series takes a list of results or stored runs.")
    return series_of(list(map(weighting_of, results)), average, change)


def series_of(cycles: Sequence[Weighting], span: int = 1, lag: int = 0) -> pd.DataFrame:
    for name, number, least in (("average", span, 1), ("change", lag, 0)):
        if isinstance(number, bool) or not isinstance(number, int | np.integer) or number < least:
            raise SteelyardError(
                f"`{name}` is a number of cycles, {least} or more, not {number!r}."
            )
    if bare := [cycle.cycle for cycle in cycles if not cycle.recipe.estimates]:
        raise SteelyardError(f"The recipe of {listing(bare)} has no `estimates`.")
    timeline = Timeline(cycles)
    times = [time for time in timeline.cycles if time >= span - 1 + lag]
    if not times:
        raise SteelyardError(
            f"This series needs {counted(span + lag, 'cycle')} for its first value, and has "
            f"{len(cycles)}."
        )
    builder, parts = _Builder(timeline, span, lag), []
    for done, time in enumerate(times):
        announce("series", done, len(times))
        parts.append(builder.rows(time).assign(cycle=timeline.cycles[time].cycle)[COLUMNS])
    return pd.concat(parts, ignore_index=True).astype({"df": int})


def _levels(cycle: Weighting) -> pd.DataFrame:
    rows = cycle.estimates()
    by_replicates = rows.se[rows.variance == "replicate"].to_numpy()
    rows = rows[rows.variance == main_variance(cycle.recipe)].reset_index(drop=True)
    return rows.assign(replicate_se=by_replicates if by_replicates.size else np.nan)


def _noted(rows: pd.DataFrame, *notes: str) -> pd.DataFrame:
    return rows.assign(note=[joined(own, *notes) for own in rows.note]) if notes else rows


def _without_errors(rows: pd.DataFrame, reason: str) -> pd.DataFrame:
    notes = rows.note.where(rows.value.isna() & (rows.note != ""), reason)
    return rows.assign(se=np.nan, df=0, lower=np.nan, upper=np.nan, note=notes)


class _Builder:
    """Keeps only as many cycles in memory as one row takes in."""

    def __init__(self, timeline: Timeline, span: int, lag: int) -> None:
        self._timeline, self._span, self._lag = timeline, span, lag
        self._cycle = lru_cache(span + lag + 1)(self._load)
        self._quantiles = lru_cache(span + 1)(self._load_quantiles)
        self._points = lru_cache(2 * lag + 2)(self._average)

    def _load(self, time: int) -> Cycle:
        cycle = self._timeline.cycles[time]
        table = {str(name): column.to_numpy() for name, column in _levels(cycle).items()}
        return Cycle(cycle.cycle, cycle.totals(), table)

    def _load_quantiles(self, time: int) -> QuantileUnits | None:
        cycle = self._timeline.cycles[time]
        if not (requests := [request for request in cycle.recipe.estimates if request.quantile]):
            return None
        units = QuantileUnits(cycle.chain, requests, self._cycle(time).totals.replication)
        cycle.release()
        return units

    def _window(self, time: int) -> range:
        return range(time - self._span + 1, time + 1)

    def _average(self, time: int, coordinated: bool) -> Points:
        points = average({t: self._cycle(t) for t in self._window(time)}, coordinated)
        if self._span == 1:
            return points
        quantiles = [units for t in self._window(time) if (units := self._quantiles(t))]
        return with_pooled_quantiles(points, quantiles) if quantiles else points

    def rows(self, time: int) -> pd.DataFrame:
        cycles, times = (
            self._timeline.cycles,
            sorted({*self._window(time - self._lag), *self._window(time)}),
        )
        if missing := self._timeline.missing(times):
            rows = _levels(cycles[time]).assign(value=np.nan, note="")
            return _without_errors(rows, f"{NOT_ESTIMABLE}: the series lacks {listing(missing)}")
        rows = _levels(cycles[time]) if len(times) == 1 else self._combined(time, times)
        if stale := [cycles[t].cycle for t in times if cycles[t].is_stale]:
            return _noted(rows, f"the run of {listing(stale)} is stale, and needs `revise`")
        return rows

    def _combined(self, time: int, times: list[int]) -> pd.DataFrame:
        replications = [self._cycle(t).totals.replication for t in times]
        coordinated = are_coordinated(replications)
        if self._lag:
            earlier = self._points(time - self._lag, coordinated)
            names = [self._timeline.cycles[t].cycle for t in (time - self._lag, time)]
            points = difference(earlier, self._points(time, coordinated), *names)
        else:
            points = self._points(time, coordinated)
        rows = pd.DataFrame(points.columns())
        is_shrunk = len({replication.corrected_psus for replication in replications}) > 1
        composite = self._timeline.cycles[time].recipe.composites()
        if (self._span, self._lag) == (1, 1) and (not coordinated or (is_shrunk and not composite)):
            return self._by_shared_psus(rows, time)
        if not coordinated:
            return _without_errors(rows, _UNCOORDINATED)
        notes = [ROTATION] if is_shrunk and self._lag else []
        if any(replication.has_later_variance for replication in replications):
            notes.append(LATER)
        return _noted(rows, *notes)

    def _by_shared_psus(self, rows: pd.DataFrame, time: int) -> pd.DataFrame:
        """The standard errors of `change`, for the rows that it has."""
        old, new = self._timeline.cycles[time - 1], self._timeline.cycles[time]
        try:
            found = change_between(old, new).set_index(["name", "domain"])
        except SteelyardError as error:
            return _without_errors(rows, f"{NOT_ESTIMABLE}: {error}")
        finally:
            old.release()
        rows = _without_errors(rows, _UNCOORDINATED).set_index(["name", "domain"])
        shared, columns = rows.index.intersection(found.index), COLUMNS[-5:]
        rows.loc[shared, columns] = found.loc[shared, columns]
        return rows.reset_index()
