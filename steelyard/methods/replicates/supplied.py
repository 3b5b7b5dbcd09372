"""Replicates whose base weights, or factors, are columns of the sample."""

import numpy as np

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import Vector, representatives
from steelyard.methods.replicates.factors import Replicates, check_size
from steelyard.methods.sampling.design import Design
from steelyard.methods.sampling.units import Units
from steelyard.schemas.sample_design import ReplicateSettings

_SAME = 1e-9
_PLAUSIBLE = 5.0
_NEGLIGIBLE, _SPREADS = 0.002, 3


def supplied(design: Design, settings: ReplicateSettings, units: Units) -> Replicates:
    columns, first = settings.number_columns(), representatives(design.psu)
    check_size(len(columns), first.size, "Supply fewer.")
    everyone = np.ones(len(units), dtype=bool)
    given = [units.complete_numbers(column, everyone, "`replicates`") for column in columns]
    divisor = np.ones(len(units)) if settings.factors else design.base_weights
    shares = design.base_weights / design.base_weights.sum()
    _check_scale(np.array([values / divisor @ shares for values in given]), settings)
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
        np.array(settings.scales()),
        settings.df or len(columns) - 1,
        settings.centre,
        [f"column {column}" for column in columns],
    )


def _check_scale(ratios: Vector, settings: ReplicateSettings) -> None:
    """`ratios` are the replicates' sums of weights over the full sample's.

    If all lie to one side of 1, that distance would be taken for sampling error.
    """
    mean = ratios.mean()
    found = f"These replicates multiply the base weights by {mean:.4g} on average."
    if not 1 / _PLAUSIBLE < mean < _PLAUSIBLE:
        remedy = "weights: drop" if settings.factors else "factors: add"
        raise SteelyardError(f"{found} They look like {remedy} `factors: true`.")
    one_sided = (ratios > 1).all() or (ratios < 1).all()
    # A few replicates can lie close together by chance, so they must be further off.
    spreads = _SPREADS * max(1, 4 / (ratios.size - 1)) ** 2
    if one_sided and abs(mean - 1) > max(_NEGLIGIBLE, spreads * ratios.std(ddof=1)):
        raise SteelyardError(
            f"{found} They must be on the scale of `weight`. Name the weight that they replicate, "
            "and apply any later factor to both with a `multiply` step."
        )
