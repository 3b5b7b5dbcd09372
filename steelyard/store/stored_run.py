"""A stored run, as the same kind of result that `weigh` gives."""

from functools import cached_property
from os import PathLike

import pandas as pd

from steelyard.errors import SteelyardError
from steelyard.files.duck import quoted
from steelyard.methods.chain import Chain
from steelyard.store.audit import audit_tables
from steelyard.store.catalog import COMPLETED, Store
from steelyard.store.database import Database
from steelyard.store.restoring import stored_chain, stored_recipe, stored_weights
from steelyard.survey.result import Result


class StoredRun(Result):
    """A run in a store. Its tables are read when they are first used."""

    def __init__(self, store: Store, name: str) -> None:
        entry = store.find(name)
        self._store, self._entry = store, entry
        self.name: str = entry["run"]
        self.cycle: str = entry["cycle"]
        self.state: str = entry["state"]
        self.parent: str | None = entry["parent"]
        with store.open(self.name) as run:
            self._recipe = stored_recipe(run)
            self._notes = run.column("SELECT note FROM notes")

    def _completed(self) -> Database:
        if self.state != COMPLETED:
            raise SteelyardError(f"Run {self.name} failed, so it has no weights or estimates.")
        return self._store.open(self.name)

    @cached_property
    def _chain(self) -> Chain:  # type: ignore[override]
        with self._completed() as run:
            return stored_chain(run, self._recipe)

    @cached_property
    def weights(self) -> pd.DataFrame:
        with self._completed() as run:
            ids = run.table(f"SELECT {quoted(self._recipe.design.id)} FROM sample ORDER BY _unit")
            stages = {stage: stored_weights(run, stage) for stage in self._recipe.stages()}
        final = stages[self._recipe.stages()[-1]]
        return pd.DataFrame({self._recipe.design.id: ids[0].to_pandas(), **stages, "weight": final})

    @cached_property
    def estimates(self) -> pd.DataFrame:
        with self._completed() as run:
            return run.table("FROM estimates").to_pandas()

    def audit(
        self, stage: str | None = None, unit: object = None, replicate: int = 0
    ) -> dict[str, pd.DataFrame]:
        """The tables that `steelyard audit` shows, by name."""
        with self._store.open(self.name) as run:
            tables = audit_tables(run, stage, unit, replicate)
        return {name: pd.DataFrame(rows) for name, rows in tables.items()}

    def __repr__(self) -> str:
        return f"<Run {self.name} of {self._recipe.survey}: {self.state}>"


def open_run(
    run: str,
    *,
    survey: str | PathLike[str] = "survey.yaml",
    store: str | PathLike[str] | None = None,
) -> StoredRun:
    """A stored run, or a cycle's latest completed one. The store is by default beside `survey`."""
    return StoredRun(Store.at(store, survey), run)
