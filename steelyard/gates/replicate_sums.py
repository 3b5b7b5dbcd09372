"""The sums that a stage took in each replicate, held to targets that the gate worked out."""

from collections.abc import Sequence

import numpy as np

from steelyard.gates.evidence import Passage
from steelyard.gates.gaps import Measured, relative
from steelyard.methods.arrays import Block, Vector


class ReplicateSums:
    """A stage's ledger without the full sample. Lines that nobody asks for are passed over."""

    def __init__(self, passage: Passage) -> None:
        labels = passage.evidence.line_labels(passage.stage)
        self._lines = {label: line for line, label in reversed(list(enumerate(labels)))}
        table = passage.evidence.run.table(
            "SELECT before, after, target FROM ledger WHERE stage = $stage AND replicate > 0 "
            "ORDER BY line, replicate",
            stage=passage.stage,
        )
        self.count: int = passage.evidence.run.value("SELECT count(*) FROM replicates")
        # A last line of NaN stands for any that the ledger lacks.
        shape, lacking = (len(labels), self.count), np.full(self.count, np.nan)
        self._columns = {
            name: np.vstack([table[name].to_numpy().reshape(shape), lacking])
            for name in table.column_names
        }

    def of(self, column: str, labels: Sequence[str]) -> Block:
        """`before`, `after` or `target`, as these lines by replicates."""
        return self._columns[column][[self._lines.get(label, -1) for label in labels]]

    def against(self, labels: Sequence[str], targets: Block, scales: Vector) -> Measured:
        """Each line's worst replicate."""
        if not self.count:
            return []
        gaps = relative(self.of("after", labels) - targets, scales[:, None])
        worst = gaps.argmax(axis=1) + 1
        return list(zip(labels, worst.tolist(), gaps.max(axis=1).tolist(), strict=True))
