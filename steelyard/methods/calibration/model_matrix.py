"""The x of a calibration or of a model: a column for each control or term."""

import numpy as np
from scipy import sparse

from steelyard.methods.arrays import Index, Sparse, Vector, matrix
from steelyard.methods.calibration.controls import Margin

MAX_CONTROLS = 10_000


def model_matrix(margins: list[Margin], values: dict[str, Vector], units: Index) -> Sparse:
    """The x of some units: an indicator for each count, and the value for each total."""
    blocks = [
        matrix(
            np.arange(units.size),
            margin.crossing.codes[units],
            values[margin.of][units] if margin.of else 1.0,
            (units.size, len(margin.crossing)),
        )
        for margin in margins
    ]
    return sparse.hstack(blocks, format="csr")
