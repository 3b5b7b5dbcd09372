"""A stage's stored tables as arrays.

A figure that is NULL, or lacks its row, is NaN. A row that is repeated, or that belongs to nothing,
is refused.
"""

from functools import cached_property

import numpy as np

from steelyard.errors import SteelyardError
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

    def _require(self, is_sound: bool | np.bool_, table: str) -> None:
        if not is_sound:
            raise SteelyardError(
                f"The gate cannot judge stage '{self.stage}': rows of its table `{table}` are "
                "repeated, missing or misnumbered. This is a fault of the program, not of the data."
            )

    def _within(self, table: str, keys: Vector, size: int) -> Index:
        self._require(((keys >= 0) & (keys < size)).all(), table)
        return keys.astype(int, copy=False)

    def _placed(
        self, table: str, columns: dict[str, Vector], places: Index, size: int
    ) -> dict[str, Vector]:
        """Putting rows in their places is much quicker than having SQL sort them."""
        self._require(np.bincount(places).max(initial=0) < 2, table)
        found = {name: np.full(size, np.nan) for name in columns}
        for name, values in columns.items():
            found[name][places] = values
        return found

    def _by(self, key: str, size: int, table: str, names: str) -> dict[str, Vector]:
        columns = self._read(table, names)
        return self._placed(table, columns, self._within(table, columns.pop(key), size), size)

    @cached_property
    def _width(self) -> int:
        return 1 + int(self.run.value("SELECT count(*) FROM replicates"))

    @cached_property
    def by_unit(self) -> dict[str, Vector]:
        """`weight`, `factor` and `step_group`."""
        return self._by("unit", self._units, "weights", "unit, weight, factor, step_group")

    @cached_property
    def summaries(self) -> dict[str, Vector]:
        """Each column by replicate, the full sample first."""
        return self._by("replicate", self._width, "summaries", "* EXCLUDE (stage)")

    @cached_property
    def _lines(self) -> dict[str, Vector]:
        lines = self._read("ledger_lines", "line, label, scale", "ORDER BY line")
        self._require((np.diff(lines["line"], prepend=-1) > 0).all(), "ledger_lines")
        return lines

    def _position(self, lines: Vector) -> Index:
        """Of each line number among the stage's lines, which need not be consecutive."""
        numbers = self._lines["line"]
        self._require(np.isin(lines, numbers).all(), "ledger_lines")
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
        count, width = len(self.labels), self._width
        lines = self._position(columns.pop("line"))
        places = lines * width + self._within("ledger", columns.pop("replicate"), width)
        found = self._placed("ledger", columns, places, count * width)
        return {name: values.reshape(count, width) for name, values in found.items()}

    @cached_property
    def adjusted(self) -> Mask:
        """For each of the step's groups."""
        found = self._read("step_groups", "step_group, adjusted", "ORDER BY step_group")
        groups, of_units = found["step_group"], self.by_unit["step_group"]
        self._within("step_groups", of_units[~np.isnan(of_units)], groups.size)
        is_whole = np.array_equal(groups, np.arange(groups.size))
        self._require(is_whole and found["adjusted"].dtype == bool, "step_groups")
        return np.asarray(found["adjusted"])

    @cached_property
    def entries(self) -> tuple[Index, Index]:
        """Pairs of a line and a group that counts in it."""
        columns = self._read("ledger_entries", "line, step_group")
        groups = self._within("ledger_entries", columns["step_group"], self.adjusted.size)
        return self._position(columns["line"]), groups
