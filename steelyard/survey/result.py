"""What weighting a cycle gives, whether it was just computed or is read from the store."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from steelyard.errors import SteelyardError
from steelyard.files.sample import Sample
from steelyard.methods.arrays import Block
from steelyard.methods.chain import Chain
from steelyard.methods.estimates.table import Columns
from steelyard.methods.streaming import replicate_weights
from steelyard.schemas.recipe import BASE, Recipe


class Result:
    """The weights and estimates of one cycle."""

    def __init__(self, recipe: Recipe, chain: Chain, estimates: Columns, notes: list[str]) -> None:
        self._recipe, self._chain, self._estimates, self._notes = recipe, chain, estimates, notes

    @property
    def _ids(self) -> pa.Array:
        assert isinstance(self._chain.units, Sample)
        return self._chain.units.ids

    @cached_property
    def weights(self) -> pd.DataFrame:
        """Every sampled unit: the id, a column for each stage, and the final `weight`."""
        chain = self._chain
        stages = {stage.step.name: stage.weights for stage in chain.stages}
        columns = {BASE: chain.design.base_weights, **stages, "weight": chain.weights}
        return pd.DataFrame({self._recipe.design.id: self._ids.to_pandas(), **columns})

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each estimate, domain and variance estimator."""
        return pd.DataFrame(self._estimates)

    @property
    def notes(self) -> list[str]:
        """What was assumed, ignored or left out on the way."""
        return list(self._notes)

    def replicate_weights(self) -> pd.DataFrame:
        """The id, then rep_1 to rep_R: each replicate's final weights."""
        values = np.empty((len(self._ids), len(self._chain.replicates)), order="F")
        for units, block in replicate_blocks(self._chain):
            values[units] = block
        frame = pd.DataFrame(values, columns=replicate_columns(self._chain), copy=False)
        frame.insert(0, self._recipe.design.id, self._ids.to_pandas())
        return frame

    def __repr__(self) -> str:
        return f"<Result of {self._recipe.survey}: {', '.join(self._recipe.stages())}>"


def replicate_columns(chain: Chain) -> list[str]:
    return [f"rep_{number + 1}" for number in range(len(chain.replicates))]


def replicate_blocks(chain: Chain) -> Iterator[tuple[slice, Block]]:
    if not len(chain.replicates):
        raise SteelyardError(
            "There are no replicate weights: the recipe has no `replicates`, or every stratum "
            "was taken whole."
        )
    return replicate_weights(chain)


def replicate_tables(result: Result) -> Iterator[pa.Table]:
    """The same as `replicate_weights`, a few units at a time."""
    names = [result._recipe.design.id, *replicate_columns(result._chain)]
    for units, block in replicate_blocks(result._chain):
        yield pa.table([result._ids[units], *block.T], names)
        del block
