"""What weighting a cycle gives its user."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from steelyard.errors import SteelyardError
from steelyard.survey.new_estimates import new_estimates
from steelyard.survey.weighting import Weighting


class Result:
    """The weights and estimates of one cycle."""

    def __init__(self, weighting: Weighting) -> None:
        self._weighting = weighting

    @cached_property
    def weights(self) -> pd.DataFrame:
        """Every sampled unit: the id, a column for each stage, and the final `weight`."""
        stages = self._weighting.stage_weights()
        final = stages[self._weighting.recipe.stages()[-1]]
        return pd.DataFrame({**self._ids(), **stages, "weight": final})

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each estimate, domain and variance estimator."""
        return self._weighting.estimates()

    @property
    def notes(self) -> list[str]:
        """What was assumed, ignored or left out on the way."""
        return list(self._weighting.notes)

    def replicate_weights(self) -> pd.DataFrame:
        """The id, then rep_1 to rep_R: each replicate's final weights."""
        columns = self._weighting.replicate_columns()
        values = np.empty((len(self._weighting.chain.units), len(columns)), order="F")
        for units, block in self._weighting.replicate_blocks():
            values[units] = block
        frame = pd.DataFrame(values, columns=columns, copy=False)
        for position, (name, ids) in enumerate(self._ids().items()):
            frame.insert(position, name, ids)
        return frame

    def estimate(self, requests: Sequence[Mapping[str, Any]], data: Any = None) -> pd.DataFrame:
        """New estimates on these weights and replicates, as if the recipe had asked for them.

        `requests` are written as the recipe's `estimates`. `data`, a data frame or a path, brings
        columns that the recipe did not use. It is joined by the id, and needs one row for each
        respondent. Nothing is stored.
        """
        return new_estimates(self._weighting, requests, data)[0]

    def _ids(self) -> dict[str, pd.Series]:
        """Copies, as Arrow's own memory cannot be written to."""
        return {name: column.to_pandas().copy() for name, column in self._weighting.ids().items()}

    def __repr__(self) -> str:
        recipe = self._weighting.recipe
        return f"<Result of {recipe.survey}: {', '.join(recipe.stages())}>"


def weighting_of(result: Result) -> Weighting:
    """What lies behind a result. It is no part of the public interface."""
    if not isinstance(result, Result):
        raise SteelyardError(
            f"Expected a result of `weigh` or a stored run, not {type(result).__name__}."
        )
    return result._weighting
