"""Finding the rows of one table in another, by columns of codes."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.files.cleaning.natural_order import whole_number_ranks
from steelyard.files.cleaning.values import plain
from steelyard.methods.arrays import Index, Mask, combine, count_of


def _labels(column: pa.Array) -> tuple[Index, pa.Array]:
    """Each row's position among the column's distinct labels, -1 for a blank; and the labels."""
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    labels = plain(encoded.dictionary)
    if pa.types.is_floating(labels.type):
        labels = labels.cast(pa.decimal128(38, 10))
    return pc.fill_null(encoded.indices, -1).to_numpy(), labels.cast(pa.string())


def _without_spelling(labels: pa.Array) -> pa.Array:
    """Lower case, and numbers without their leading and trailing zeros."""
    if pc.all(pc.ascii_is_decimal(labels)).as_py():
        digits = pc.ascii_ltrim(labels, "0")
        return pc.if_else(pc.equal(digits, ""), "0", digits)
    lowered = pc.replace_substring_regex(pc.utf8_lower(labels), r"^0*(\d+)(\.0*)?$", r"\1")
    return pc.replace_substring_regex(lowered, r"^0*(\d+\.\d*[1-9])0*$", r"\1")


def _shared_codes(one: pa.Array, other: pa.Array) -> Index:
    """The rows of both, under common codes from 1; 0 for a blank.

    Spelling is ignored, unless that would merge two codes of either column.
    """
    if one.type == other.type == pa.int64():
        ranks = whole_number_ranks(pa.concat_arrays([one, other]))
        if ranks is not None:
            return ranks + 1
    (first, first_labels), (second, second_labels) = _labels(one), _labels(other)
    positions, labels = (first, second), (first_labels, second_labels)
    keys = [_without_spelling(own) for own in labels]
    respelt = [(key, own) for key, own in zip(keys, labels, strict=True) if not key.equals(own)]
    if any(len(key.unique()) < len(own.unique()) for key, own in respelt):
        keys = list(labels)
    common = pc.fill_null(pa.concat_arrays(keys).dictionary_encode().indices, -1).to_numpy() + 1
    sides = zip(np.split(common, [len(keys[0])]), positions, strict=True)
    return np.concatenate([np.r_[codes, 0][rows] for codes, rows in sides])


def find_rows(columns: Sequence[pa.Array], among: Sequence[pa.Array]) -> Index:
    """For each row of `columns`, a row of `among` that has the same codes, or else -1.

    A row with a blank matches none.
    """
    size = len(columns[0])
    keys = [_shared_codes(*pair) for pair in zip(columns, among, strict=True)]
    rows, whole = combine(keys, keys[0].size), np.all(keys, axis=0)
    places = np.full(count_of(rows), -1)
    places[rows[size:]] = np.arange(rows.size - size)
    return np.where(whole[:size], places[rows[:size]], -1)


def repeated_rows(columns: Sequence[pa.Array]) -> Mask:
    """The rows with no blank whose codes another row has too."""
    keys = [_labels(column)[0] + 1 for column in columns]
    rows = combine(keys, keys[0].size)
    return np.asarray((np.bincount(rows)[rows] > 1) & np.all(keys, axis=0))
