"""One rule for the type of a column that comes with a type, whichever program wrote it.

What is left is text, numbers, true or false, dates and times, and categories with an order.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.files.cleaning.values import as_spelt, is_ordered, label_of, plain
from steelyard.files.table import whole

_FIRST_DAY, _LAST_DAY = np.datetime64("0001-01-01"), np.datetime64("9999-12-31")


def typed(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    column = whole(column)
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        return _spelt_by_pandas(column.to_pandas())
    if pa.types.is_dictionary(kind):
        return _categories(typed(column.dictionary), column.indices, kind.ordered)
    if pa.types.is_run_end_encoded(kind):
        return typed(pc.run_end_decode(column))
    if pa.types.is_string_view(kind):
        return column.cast(pa.string())
    if pa.types.is_binary_view(kind):
        return column.cast(pa.binary())
    if pa.types.is_float16(kind):
        return pa.array(column.to_numpy(zero_copy_only=False).astype(str)).cast(pa.float64())
    if pa.types.is_decimal(kind):
        return _from_decimals(column)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _moments(column)
    return column


def from_series(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        categories = from_series(series.cat.categories.to_series())
        return _categories(categories, pa.array(codes, mask=codes < 0), series.cat.ordered)
    try:
        column = whole(pa.array(series, from_pandas=True))
    except (pa.ArrowException, OverflowError):
        return _spelt_by_pandas(series)
    if series.dtype == object and pa.types.is_timestamp(column.type):
        # Arrow would move times of several zones into the first one's.
        zones = {str(getattr(value, "tzinfo", None)) for value in series.dropna()}
        return typed(column) if len(zones) < 2 else _spelt_by_pandas(series)
    return typed(column)


def _spelt_by_pandas(series: pd.Series) -> pa.Array:
    """Periods, bands and mixed objects, as the text that pandas would write to a CSV file."""
    if series.dtype == object:
        return pa.array([None if pd.isna(v) is True else label_of(v) for v in series], pa.string())
    codes, distinct = pd.factorize(series)
    return pa.array(map(label_of, distinct), pa.string()).take(pa.array(codes, mask=codes < 0))


def _categories(categories: pa.Array, rows: pa.Array, ordered: bool) -> pa.Array:
    if not ordered or pa.types.is_boolean(categories.type):
        return categories.take(rows)
    spelt = as_spelt(plain(categories)).to_pylist()
    labels = pa.array([None if value is None else label_of(value) for value in spelt], pa.string())
    return with_order(labels, labels.drop_null().unique().to_pylist()).take(rows)


def from_enum(column: pa.Array) -> pa.Array:
    """As `typed`, for a column from DuckDB, whose ENUMs have an order that Arrow is not told of."""
    if not pa.types.is_dictionary(column.type):
        return typed(column)
    return _categories(column.dictionary, column.indices, ordered=True)


def with_order(text: pa.Array, order: Sequence[str]) -> pa.Array:
    """The text as ordered categories, or as it is if it has a value outside them."""
    if not order:
        return text
    categories = pa.array(order, pa.string())
    places = pc.index_in(text, categories)
    if places.null_count > text.null_count:
        return text
    return pa.DictionaryArray.from_arrays(places, categories, ordered=True)


def order_of(column: pa.Array) -> list[str]:
    """The column's categories from lowest to highest, if it has an order of its own."""
    return column.dictionary.to_pylist() if is_ordered(column) else []


def _from_decimals(column: pa.Array) -> pa.Array:
    """Whole numbers keep every digit. Fractions are rounded once, as when read from text."""
    try:
        digits = column.cast(pa.decimal256(76, 0))
    except pa.ArrowInvalid:
        return column.cast(pa.string()).cast(pa.float64())
    try:
        return digits.cast(pa.int64())
    except pa.ArrowInvalid:
        return digits.cast(pa.string())


def own_clock(column: pa.Array) -> pa.Array:
    """Times with a zone, as the clocks in that zone showed them."""
    return pc.local_timestamp(column) if is_zoned(column) else column


def is_zoned(column: pa.Array) -> bool:
    return bool(pa.types.is_timestamp(column.type) and column.type.tz)


def _moments(column: pa.Array) -> pa.Array:
    """Dates, if all are at midnight. Text, if any is outside the years 1 to 9999."""
    ticks = column.cast(pa.timestamp(column.type.unit)) if is_zoned(column) else column
    moments = ticks.to_numpy(zero_copy_only=False)
    days, blank = moments.astype("datetime64[D]"), np.isnat(moments)
    at_midnight = not is_zoned(column) and bool(((days == moments) | blank).all())
    if ((days < _FIRST_DAY) | (days > _LAST_DAY)).any():
        text = np.datetime_as_string(moments, "D" if at_midnight else "s")
        return pc.replace_substring(pa.array(text, pa.string(), mask=blank), "T", " ")
    return pa.array(days, pa.date32(), mask=blank) if at_midnight else column
