"""Replicates whose base weights, or factors, are columns of the sample."""

import numpy as np

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import representatives
from steelyard.methods.design import Design
from steelyard.methods.replicates.factors import Replicates, check_size
from steelyard.methods.units import Units
from steelyard.schemas.design import ReplicateSettings

_SAME = 1e-9
_PLAUSIBLE = 5.0


def supplied(design: Design, settings: ReplicateSettings, units: Units) -> Replicates:
    columns, first = settings.number_columns(), representatives(design.psu)
    check_size(len(columns), first.size, "Supply fewer.")
    everyone = np.ones(len(units), dtype=bool)
    given = [units.complete_numbers(column, everyone, "`replicates`") for column in columns]
    divisor = np.ones(len(units)) if settings.factors else design.base_weights
    shares = design.base_weights / design.base_weights.sum()
    mean = np.mean([values / divisor @ shares for values in given])
    if not 1 / _PLAUSIBLE < mean < _PLAUSIBLE:
        raise SteelyardError(
            f"These replicates multiply the base weights by {mean:.3g} on average. They look "
            f"like {'weights: drop' if settings.factors else 'factors: add'} `factors: true`."
        )
    factors = np.empty((len(columns), first.size))
    for position, (column, values) in enumerate(zip(columns, given, strict=True)):
        own = values / divisor
        if (own < 0).any():
            raise SteelyardError(f"Replicate '{column}' is negative for {units.name(own < 0)}.")
        factors[position] = own[first]
        if (split := np.abs(own - own[first][design.psu]) > _SAME).any():
            raise SteelyardError(
                f"Replicate column '{column}' does not treat {units.name(split)} as it does the "
                "rest of the PSU. If its weights are rounded or already adjusted, leave `psu` out "
                "of `design`."
            )
    levels, codes = np.unique(factors, return_inverse=True)
    return Replicates(
        settings.method,
        levels,
        codes.reshape(factors.shape).astype(np.min_scalar_type(levels.size)),
        np.resize(np.array(settings.scale), len(columns)),
        settings.df or len(columns) - 1,
        settings.centre,
        [f"column {column}" for column in columns],
    )
