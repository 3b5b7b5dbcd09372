"""The sums that a stage took in each replicate, held to targets that the gate worked out."""

from collections.abc import Sequence

import numpy as np

from steelyard.gates.evidence import Passage
from steelyard.gates.gaps import Measured, relative
from steelyard.methods.arrays import Block, Vector


class ReplicateSums:
    """A stage's ledger without the full sample. Lines that nobody asks for are passed over."""

    def __init__(self, passage: Passage) -> None:
        tables = passage.evidence.tables(passage.stage)
        self._lines = {label: line for line, label in reversed(list(enumerate(tables.labels)))}
        self._ledger = tables.ledger
        self.count: int = self._ledger["after"].shape[1] - 1

    def of(self, column: str, labels: Sequence[str]) -> Block:
        """`before`, `after` or `target`, as these lines by replicates. NaN if there is no line."""
        lines = np.array([self._lines.get(label, -1) for label in labels], dtype=int)
        sums = np.full((lines.size, self.count), np.nan)
        sums[lines >= 0] = self._ledger[column][lines[lines >= 0], 1:]
        return sums

    def against(self, labels: Sequence[str], targets: Block, scales: Vector) -> Measured:
        """Each line's worst replicate."""
        if not self.count:
            return []
        gaps = relative(self.of("after", labels) - targets, scales[:, None])
        worst = gaps.argmax(axis=1) + 1
        return list(zip(labels, worst.tolist(), gaps.max(axis=1).tolist(), strict=True))
