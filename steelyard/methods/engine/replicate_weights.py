"""Replicate weights for a few units at a time, so that the whole matrix never has to exist."""

from collections.abc import Iterator

import numpy as np

from steelyard.methods.arrays import Block
from steelyard.methods.engine.chain import Chain
from steelyard.methods.engine.sweep import Replicator, blocks
from steelyard.methods.engine.threads import map_in_order

_VALUES_AT_ONCE = 16_000_000
_KEPT_ADJUSTMENTS = 60_000_000


def replicate_weights(chain: Chain) -> Iterator[tuple[slice, Block]]:
    """Ranges of units with their final weights, as units by replicates in column order.

    The cells' adjustments are kept if they are few, and otherwise rebuilt for each range.
    """
    replicator, cells, count = Replicator(chain), chain.cells, len(chain.replicates)
    ranges, size = blocks(chain)[1:], len(chain.units)
    few = len(cells) * count <= _KEPT_ADJUSTMENTS

    def adjustments(numbers: range) -> Block:
        return np.ascontiguousarray(replicator(numbers).adjustments.T)

    kept = dict(zip(ranges, map_in_order(adjustments, ranges), strict=True)) if few else {}
    step = max(1, (_VALUES_AT_ONCE if few else _KEPT_ADJUSTMENTS) // count)
    for start in range(0, size, step):
        units = slice(start, min(start + step, size))
        weights = np.empty((count, units.stop - start))

        def fill(numbers: range, units: slice = units, weights: Block = weights) -> None:
            part = weights[numbers.start - 1 : numbers.stop - 1]
            factors = chain.replicate_factors(numbers).T
            (kept[numbers] if few else adjustments(numbers)).take(cells.of[units], 1, part, "clip")
            part *= factors.take(chain.factor_rows[units], axis=1)
            part *= chain.design.base_weights[units]

        for _ in map_in_order(fill, ranges):
            pass
        yield units, weights.T
