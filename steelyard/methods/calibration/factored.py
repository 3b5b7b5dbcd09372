"""Products with a model matrix whose rows repeat a few patterns of indicators."""

import numpy as np

from steelyard.methods.arrays import Block, Sparse, combine, representatives, summing

_FEWEST_ROWS, _MOST_NUMERIC = 4_000, 16


class Factored:
    """A continuous auxiliary makes every row distinct, but the indicators still repeat.

    They are then multiplied once for each pattern, and the numeric columns as a dense matrix.
    """

    def __init__(self, matrix: Sparse) -> None:
        self._matrix, self._transposed, self._pattern = matrix, matrix.T, None
        rows = matrix.shape[0]
        self._numeric = (
            np.unique(matrix.indices[matrix.data != 1]) if rows >= _FEWEST_ROWS else None
        )
        if self._numeric is None or self._numeric.size > _MOST_NUMERIC:
            return
        indicators = matrix.multiply(~np.isin(np.arange(matrix.shape[1]), self._numeric)).tocsr()
        indicators.eliminate_zeros()
        if not (counts := np.diff(indicators.indptr)).min() == counts.max() > 0:
            return
        pattern = combine(list(indicators.indices.reshape(rows, -1).T.astype(np.int64)), rows)
        if 3 * pattern.max() < rows:
            self._pattern, self._sums = pattern, summing(pattern).tocsc()
            self._matrix = indicators[representatives(pattern)]
            self._transposed, self._values = self._matrix.T, matrix[:, self._numeric].toarray()

    def times(self, block: Block) -> Block:
        product = self._matrix @ block
        if self._pattern is not None:
            product = product.take(self._pattern, axis=0, mode="clip")
            if self._values.size:
                product += np.dot(self._values, block[self._numeric])
        return np.asarray(product)

    def transposed_times(self, block: Block) -> Block:
        if self._pattern is None:
            return np.asarray(self._transposed @ block)
        product = self._transposed @ (self._sums @ block)
        product[self._numeric] = self._values.T @ block
        return np.asarray(product)
