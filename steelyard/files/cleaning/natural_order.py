"""Putting labels in natural order, as `natural_key` does, a whole column at a time."""

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from steelyard.methods.arrays import Index, renumber
from steelyard.methods.sampling.codes import natural_key

_NUMBER = r"^[+-]?\d+(\.\d*)?$"
_LONGEST = 255
_FEW = 200


def whole_number_ranks(column: pa.Array) -> Index | None:
    """Each row's place among the distinct values. None unless all are integers below 2⁵³."""
    if not pa.types.is_integer(column.type) or column.null_count or not len(column):
        return None
    values = column.to_numpy()
    least = int(values.min())
    if max(-least, int(values.max())) >= 2**53:
        return None
    return renumber(values.astype(np.int64) - least)


def natural_order(labels: pa.Array) -> Index:
    """The positions of distinct labels, from first to last."""
    if len(labels) <= _FEW or _is_odd(labels):
        texts = labels.to_pylist()
        return np.array(sorted(range(len(texts)), key=lambda n: natural_key(texts[n])), dtype=int)
    is_number = pc.ascii_is_decimal(labels)
    if not pc.all(is_number).as_py():
        is_number = pc.match_substring_regex(labels, _NUMBER)
    keys = {
        "number": pc.if_else(is_number, labels, "inf").cast(pa.float64()),
        "text": _text_keys(_caseless(pc.if_else(is_number, "", labels))),
        "label": labels,
    }
    order = pc.sort_indices(pa.record_batch(keys), [(key, "ascending") for key in keys])
    return np.asarray(order.to_numpy(), dtype=int)


def _is_odd(labels: pa.Array) -> bool:
    """Whether a label could hold what `_text_keys` uses as a mark, or cannot count in one byte."""
    longest = pc.max(pc.binary_length(labels)).as_py()
    return bool(longest > _LONGEST // 2 or pc.any(pc.match_substring(labels, "\0")).as_py())


def _caseless(labels: pa.Array) -> pa.Array:
    beyond = pc.invert(pc.string_is_ascii(labels))
    own = [unicodedata.normalize("NFKC", t).casefold() for t in labels.filter(beyond).to_pylist()]
    return pc.replace_with_mask(pc.ascii_lower(labels), beyond, pa.array(own, pa.string()))


def _text_keys(labels: pa.Array) -> pa.Array:
    """Bytes in which 'age 9' sorts before 'age 10'.

    Each run of digits loses its leading zeros, and is preceded by a zero byte and its length.
    """
    ended = pc.binary_join_element_wise(labels, "\0", "")
    text = np.frombuffer(ended.buffers()[2], np.uint8, pc.sum(pc.binary_length(ended)).as_py())
    is_digit = (text >= ord("0")) & (text <= ord("9"))
    starts, stops = np.flatnonzero(np.diff(is_digit, prepend=False)).reshape(-1, 2).T
    kept, firsts = text != 0, starts.copy()
    zeros = np.flatnonzero(text[firsts] == ord("0"))
    while zeros.size:
        kept[firsts[zeros]] = False
        firsts[zeros] += 1
        zeros = zeros[text[firsts[zeros]] == ord("0")]
    marks = np.column_stack([np.zeros_like(starts), stops - firsts]).ravel()
    places = np.repeat(starts, 2)
    ends = np.insert(text == 0, places, False)
    text, kept = np.insert(text, places, marks), np.insert(kept, places, True)
    # A label's end is kept long enough to be found among the bytes that stay.
    positions = np.flatnonzero(ends[kept | ends])
    offsets = np.r_[0, positions - np.arange(positions.size)].astype(np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text[kept])]
    return pa.Array.from_buffers(pa.large_binary(), len(labels), buffers)
