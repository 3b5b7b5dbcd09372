"""Confidence intervals: Student's, two for proportions, and Woodruff's for quantiles."""

import numpy as np
from scipy import special

from steelyard.methods.arrays import Index, Vector, quotient
from steelyard.methods.estimates.targets import Distribution, Targets

CONFIDENCE = 0.95
_TAIL = (1 - CONFIDENCE) / 2


def reach(errors: Vector, df: int | Index) -> Vector:
    """Half a t interval. With no degrees of freedom there is none, except around an exact value."""
    return np.where(errors == 0, 0, special.stdtrit(df, 1 - _TAIL) * errors)


def _logit(p: Vector, errors: Vector, df: int) -> list[Vector]:
    half = reach(errors, df) / (p * (1 - p))
    return [special.expit(special.logit(p) + side * half) for side in (-1, 1)]


def _korn_graubard(p: Vector, errors: Vector, df: int, counts: Index) -> list[Vector]:
    """Clopper and Pearson's interval at the effective sample size; at the real one for 0 or 1."""
    size = np.where((p > 0) & (p < 1), quotient(p * (1 - p), errors**2, np.nan), counts)
    size = size * (special.stdtrit(counts - 1, _TAIL) / special.stdtrit(df, _TAIL)) ** 2
    hits = size * p
    lower = np.where(p > 0, special.betaincinv(hits, size - hits + 1, _TAIL), 0)
    return [lower, np.where(p < 1, special.betaincinv(hits + 1, size - hits, 1 - _TAIL), 1)]


def with_intervals(
    targets: Targets, values: Vector, errors: Vector, df: int
) -> tuple[Vector, Vector, Vector, Vector]:
    """Values, standard errors, and lower and upper limits.

    A quantile comes in as the share at or below it. The interval of that share is read back
    through the distribution, and the standard error is the one that gives its width.
    """
    values, errors, half = values.copy(), errors.copy(), reach(errors, df)
    lower, upper = values - half, values + half
    kinds = np.array([kind if isinstance(kind, str) else "" for kind in targets.intervals])
    counts, edge = np.diff(targets.members.indptr), (values < 1e-12) | (values > 1 - 1e-12)
    if (rows := (kinds == "logit") & ~edge).any():
        lower[rows], upper[rows] = _logit(values[rows], errors[rows], df)
    rows = ((kinds == "korn_graubard") & (edge | (errors > 0))) | ((kinds == "logit") & edge)
    if (rows := rows & ~np.isnan(errors) & (df > 0)).any():
        p = np.where(edge, np.round(np.clip(values, 0, 1)), values)
        lower[rows], upper[rows] = _korn_graubard(p[rows], errors[rows], df, counts[rows])
    for row, kind in enumerate(targets.intervals):
        if isinstance(kind, Distribution):
            values[row], lower[row], upper[row] = map(
                kind.at, (kind.probability, lower[row], upper[row])
            )
            width = upper[row] - lower[row]
            if width > 0:
                errors[row] = width / (2 * special.stdtrit(df, 1 - _TAIL))
            elif df > 0 or errors[row] != 0:
                errors[row] = lower[row] = upper[row] = np.nan
    return values, errors, lower, upper
