"""A stage's stored tables as arrays. Whatever is NULL, or lacks its row, is NaN."""

from functools import cached_property

import numpy as np

from steelyard.methods.arrays import Block, Index, Mask, Vector
from steelyard.store.database import Database


class StageTables:
    """Reads each table when it is first asked for. A gate's measures all share one."""

    def __init__(self, run: Database, stage: str, units: int) -> None:
        self.run, self.stage, self._units = run, stage, units

    def _read(self, table: str, columns: str, order: str = "") -> dict[str, Vector]:
        sql = f"SELECT {columns} FROM {table} WHERE stage = $stage {order}"
        found = self.run.table(sql, stage=self.stage)
        return {name: found[name].to_numpy() for name in found.column_names}

    @cached_property
    def by_unit(self) -> dict[str, Vector]:
        """`weight`, `factor` and `step_group`."""
        columns = self._read("weights", "unit, weight, factor, step_group")
        units = columns.pop("unit")
        return {name: _placed(values, units, self._units) for name, values in columns.items()}

    @cached_property
    def summaries(self) -> dict[str, Vector]:
        """Each column by replicate, the full sample first."""
        columns = self._read("summaries", "* EXCLUDE (stage)", "ORDER BY replicate")
        return {name: values.astype(float) for name, values in columns.items()}

    @cached_property
    def _lines(self) -> dict[str, Vector]:
        return self._read("ledger_lines", "line, label, scale", "ORDER BY line")

    def _position(self, lines: Vector) -> Index:
        """Of each line number among the stage's lines, which need not be consecutive."""
        numbers = self._lines["line"]
        if np.array_equal(numbers, np.arange(numbers.size)):
            return lines.astype(int)
        return np.searchsorted(numbers, lines)

    @property
    def labels(self) -> list[str]:
        """Of the ledger's lines."""
        return list(self._lines["label"].tolist())

    @property
    def scales(self) -> Vector:
        """What each line's error is relative to. A class has none, and goes by its own weight."""
        return self._lines["scale"]

    @cached_property
    def ledger(self) -> dict[str, Block]:
        """Each sum as lines by replicates, the full sample first."""
        columns = self._read("ledger", "line, replicate, receivers, before, after, target, factor")
        shape = len(self.labels), 1 + self.run.value("SELECT count(*) FROM replicates")
        lines = self._position(columns.pop("line"))
        places = lines * shape[1] + columns.pop("replicate")
        return {
            name: _placed(values, places, shape[0] * shape[1]).reshape(shape)
            for name, values in columns.items()
        }

    @cached_property
    def adjusted(self) -> Mask:
        """For each of the step's groups."""
        return np.asarray(self._read("step_groups", "adjusted", "ORDER BY step_group")["adjusted"])

    @cached_property
    def entries(self) -> tuple[Index, Index]:
        """Pairs of a line and a group that counts in it."""
        columns = self._read("ledger_entries", "line, step_group")
        return self._position(columns["line"]), columns["step_group"].astype(int)


def _placed(values: Vector, places: Vector | Index, size: int) -> Vector:
    """Putting rows in their places is much quicker than having SQL sort them."""
    found = np.full(size, np.nan)
    found[places.astype(int, copy=False)] = values
    return found
