"""The dates of SPSS, Stata and SAS, which are counts that a display format explains."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.files.cleaning.column_types import typed
from steelyard.files.cleaning.values import as_text
from steelyard.methods.arrays import Vector

_DAY = 86_400
_SPSS_START, _START = np.datetime64("1582-10-14", "us"), np.datetime64("1960-01-01", "us")
_FARTHEST = 9e12
"""In seconds: what 64 bits of microseconds hold."""

# What each format says the numbers count. The first that fits decides.
_SAS = {
    "seconds": r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[NTXZ]"
    r"|[EB]8601LX|NLDATM\w*|\w{3}DFDT",
    "days": r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|MONTH|MONNAME"
    r"|QTRR?|DAY|DOWNAME|WEEKDAY|WEEKDAT[EX]|WORDDAT[EX]|(YY)?WEEK[UVW]|JULIAN|JULDAY|NENGO|MINGUO"
    r"|(E|B|IS)8601DA|NLDATE\w*|\w{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)",
    "time of day": r"TOD|TIMEAMPM",
    "time": r"TIME|HHMM|(E|B|IS)8601(TM|TZ|LZ)|NLTIME",
}
_FORMATS = {
    "SAS": _SAS,
    "SAS transport": _SAS,
    "SPSS": {
        "seconds": r"DATETIME|YMDHMS",
        "days in seconds": r"[AEJS]?DATE|MOYR|QYR|WKYR",
        "time": r"D?TIME",
    },
    "Stata": {
        "time of day": r"%-?t[cC][Hh][Hh]:MM(:SS(\.s+)?)?(_?[AaPp]\.?[Mm]\.?)?",
        "seconds": r"%-?t[cC].*",
        "days": r"%-?t?d.*",
        "weeks": r"%-?tw.*",
        "months": r"%-?tm.*",
        "quarters": r"%-?tq.*",
        "halves": r"%-?th.*",
    },
}


def counted_in(package: str, display: str | None) -> str | None:
    """None for a format of ordinary numbers, or for Stata's years, which are numbers too."""
    name = display or ""
    if package != "Stata":
        name = re.sub(r"\d*\.?\d*$", "", name.upper())
    return next(
        (unit for unit, form in _FORMATS[package].items() if re.fullmatch(form, name)), None
    )


def _days_to(months: Vector) -> Vector:
    """From January 1960 to the first of a month."""
    month = np.datetime64("1960-01") + months.astype("timedelta64[M]")
    return np.asarray((month - np.datetime64("1960-01-01")) / np.timedelta64(1, "D"))


def _seconds(counts: Vector, unit: str, package: str) -> Vector:
    whole = np.floor(counts.clip(-_FARTHEST, _FARTHEST))
    if unit == "weeks":
        # Stata's years have 52 weeks each, the first of which begins on 1 January.
        return (_days_to(whole // 52 * 12) + whole % 52 * 7) * _DAY
    if length := {"months": 1, "quarters": 3, "halves": 6}.get(unit):
        return _days_to(whole * length) * _DAY
    if unit.startswith("days"):
        return whole * _DAY if unit == "days" else whole // _DAY * _DAY
    return counts / 1000 if package == "Stata" else counts


def as_dates(column: pa.Array, unit: str, package: str) -> pa.Array:
    """Months and quarters are spelt 2026-11 and 2026Q4. Counts beyond any calendar stay counts."""
    counts = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
    blank = np.isnan(counts)
    seconds = _seconds(np.where(blank, 0, counts), unit, package)
    if not (np.abs(seconds) < _FARTHEST).all():
        return column
    if unit == "time of day":
        seconds = seconds % _DAY
    whole, fraction = np.divmod(seconds, 1)
    ticks = whole.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)
    if unit.startswith("time"):
        in_a_day = ((ticks >= 0) & (ticks < _DAY * 10**6)).all()
        return pa.array(ticks, pa.time64("us") if in_a_day else pa.duration("us"), mask=blank)
    start = _SPSS_START if package == "SPSS" else _START
    dates = typed(pa.array(start + ticks.astype("timedelta64[us]"), mask=blank))
    if unit not in ("months", "quarters") or not pa.types.is_date(dates.type):
        return dates
    if unit == "months":
        return pc.utf8_slice_codeunits(as_text(dates), 0, len("2026-11"))
    return pc.binary_join_element_wise(as_text(pc.year(dates)), as_text(pc.quarter(dates)), "Q")
