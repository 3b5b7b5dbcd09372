"""Solving with the calibration's cross-product matrix, which is large but mostly diagonal."""

import numpy as np
from scipy import sparse

from steelyard.methods.arrays import Block, Index, Sparse, quotient

_RIDGE = 1e-13
_WORTH_SPLITTING = 100


def disjoint_columns(links: Sparse) -> Index:
    """Many columns of which no two share a row, such as the largest margin's."""
    free = np.ones(links.shape[0], dtype=bool)
    if free.size < _WORTH_SPLITTING:
        return np.zeros(0, dtype=int)
    chosen = []
    for column in np.argsort(np.diff(links.indptr), kind="stable").tolist():
        if free[column]:
            chosen.append(column)
            free[links.indices[links.indptr[column] : links.indptr[column + 1]]] = False
    return np.sort(chosen)


class Inverse:
    """The inverse of `square` on the `kept` controls that are not empty, and 0 for the others.

    The block of the `disjoint` controls is diagonal. It is eliminated first, so that only the
    Schur complement of the rest is inverted as a dense matrix.
    """

    def __init__(self, square: Sparse, kept: Index, disjoint: Index) -> None:
        self._size = square.shape[0]
        self._first, self._rest = np.intersect1d(kept, disjoint), np.setdiff1d(kept, disjoint)
        diagonal = square.diagonal()
        scale = quotient(1.0, np.sqrt(np.abs(diagonal[self._rest])))
        self._pivots = quotient(1.0, diagonal[self._first])[:, None]
        if self._first.size:
            rest = square[self._rest]
            self._below = rest[:, self._first]
            self._beside = (
                sparse.diags_array(self._pivots[:, 0]) @ square[self._first][:, self._rest]
            )
            complement = (rest[:, self._rest] - self._below @ self._beside).toarray()
        else:
            complement = square.toarray()[np.ix_(self._rest, self._rest)]
        scaled = complement * scale * scale[:, None]
        scaled[np.diag_indices_from(scaled)] += np.where(scale == 0, 1, _RIDGE)
        try:
            self._dense = np.linalg.inv(scaled) * scale * scale[:, None]
        except np.linalg.LinAlgError:
            self._dense = np.full_like(scaled, np.nan)

    def __matmul__(self, sums: Block) -> Block:
        solved = np.zeros(sums.shape)
        if not self._first.size:
            solved[self._rest] = self._dense @ sums[self._rest]
            return solved
        first = self._pivots * sums[self._first]
        solved[self._rest] = rest = self._dense @ (sums[self._rest] - self._below @ first)
        solved[self._first] = first - self._beside @ rest
        return solved

    def dense(self) -> Block:
        return self @ np.eye(self._size)
