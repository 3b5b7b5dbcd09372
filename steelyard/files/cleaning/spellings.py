"""One spelling for a code that stacked files spell differently."""

from collections import defaultdict
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from steelyard.files.cleaning.values import is_text
from steelyard.methods.sampling.codes import folded


def spelt_alike(column: pa.Array, spans: Sequence[slice]) -> pa.Array:
    """`1`, `1.0` and `01` take the first file's spelling, unless some file has two of them."""
    if len(spans) < 2 or not is_text(column):
        return column
    encoded = column.dictionary_encode()
    labels = encoded.dictionary.to_pylist()
    keys = list(map(folded, labels))
    if len(set(keys)) == len(keys):
        return column
    kept_apart: set[str] = set()
    for span in spans:
        spellings: dict[str, int] = defaultdict(int)
        for position in pc.unique(encoded.indices[span]).drop_null().to_pylist():
            spellings[keys[position]] += 1
        kept_apart |= {key for key, count in spellings.items() if count > 1}
    first: dict[str, str] = {}
    agreed = [
        label if key in kept_apart else first.setdefault(key, label)
        for key, label in zip(keys, labels, strict=True)
    ]
    return pa.array(agreed, pa.string()).take(encoded.indices)
