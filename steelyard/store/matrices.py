"""A matrix is stored as a column of lists, one for each of its rows."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from steelyard.files.table import whole


def as_lists(rows: NDArray[Any]) -> pa.Array:
    starts = np.arange(len(rows) + 1) * rows.shape[1]
    return pa.LargeListArray.from_arrays(starts, np.ascontiguousarray(rows).ravel())


def as_matrix(lists: pa.ChunkedArray, width: int) -> NDArray[Any]:
    return whole(lists).flatten().to_numpy().reshape(-1, width)
