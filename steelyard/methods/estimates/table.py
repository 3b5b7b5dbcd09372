"""The table of estimates: a row for each estimate, domain and variance estimator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from steelyard.methods.arrays import Block, Mask, Sparse, Vector, quotient
from steelyard.methods.chain import Chain
from steelyard.methods.estimates.replicated import ReplicateTotals
from steelyard.methods.estimates.targets import Targets, build_targets
from steelyard.methods.sweep import Execution, sweep
from steelyard.methods.variance import ESTIMATORS, variances
from steelyard.methods.variance.analysis import Analysis, Variance
from steelyard.schemas.estimates import EstimateSettings

Columns = dict[str, NDArray[Any]]

CONFIDENCE = 0.95
NOT_ESTIMABLE = "not estimable"
_TYPES: dict[str, type] = {
    **dict.fromkeys(["name", "domain", "variance"], object),
    **dict.fromkeys(["value", "se"], float),
    "df": int,
    **dict.fromkeys(["lower", "upper", "cv", "deff"], float),
    **dict.fromkeys(["n", "n_missing"], int),
    "note": object,
}


def estimate(
    chain: Chain,
    requests: Sequence[EstimateSettings],
    estimators: Sequence[str],
    execution: Execution | None = None,
) -> tuple[Chain, Columns]:
    """Estimates, and the chain with every step fitted in every replicate."""
    if not requests:
        chain, _ = sweep(chain, _nothing, execution)
        return chain, {name: np.zeros(0, dtype=kind) for name, kind in _TYPES.items()}
    analysis = analyse(chain, build_targets(chain, requests), execution)
    return analysis.chain, tabulate(analysis, estimators)


def _nothing(_: object) -> None:
    return None


def analyse(chain: Chain, targets: Targets, execution: Execution | None = None) -> Analysis:
    replicated: Block = np.zeros((len(targets), 0))
    if len(chain.replicates):
        values = sparse.vstack([targets.numerators, targets.denominators], format="csr")
        chain, totals = sweep(chain, ReplicateTotals(chain, values), execution)
        replicated = targets.values(*np.split(np.hstack(totals[1:]), 2))
    else:
        chain = chain.with_parameters([stage.parameters for stage in chain.stages])
    return Analysis(chain, targets, replicated)


def tabulate(analysis: Analysis, estimators: Sequence[str]) -> Columns:
    targets, values = analysis.targets, analysis.values
    counts = np.diff(targets.members.indptr)
    simple = _simple_random_variance(targets.members, analysis.scores, analysis.chain.weights)
    confined = _confined(analysis)
    parts = []
    for name, variance in variances(analysis, estimators).items():
        notes = _notes(analysis, variance, confined)
        errors = np.sqrt(np.where(notes == "", variance.values, np.nan))
        notes[notes == ""] = ESTIMATORS[name].caveat
        # With no degrees of freedom there is no t interval, except around an exact value.
        reach = np.where(
            errors == 0, 0, special.stdtrit(variance.df, (1 + CONFIDENCE) / 2) * errors
        )
        parts.append(
            {
                "name": np.array(targets.names, dtype=object),
                "domain": np.array(targets.domains, dtype=object),
                "variance": np.full(len(targets), name, dtype=object),
                "value": values,
                "se": errors,
                "df": np.full(len(targets), variance.df),
                "lower": values - reach,
                "upper": values + reach,
                "cv": quotient(errors, np.abs(values), np.nan),
                "deff": quotient(errors**2, simple, np.nan),
                "n": counts,
                "n_missing": targets.missing,
                "note": notes,
            }
        )
    return {
        key: np.stack([part[key] for part in parts], axis=1).ravel().astype(kind)
        for key, kind in _TYPES.items()
    }


def _notes(analysis: Analysis, variance: Variance, confined: Mask) -> NDArray[np.object_]:
    """Why each row has no standard error, or nothing where it has one."""
    notes = np.full(len(analysis.targets), "", dtype=object)
    notes[~(variance.values >= 0)] = f"{NOT_ESTIMABLE}: the estimator gives no positive variance"
    notes[confined] = f"{NOT_ESTIMABLE}: the domain lies in one PSU"
    for row, note in variance.gaps.items():
        notes[row] = f"{NOT_ESTIMABLE}: {note}"
    notes[np.isnan(analysis.values)] = f"{NOT_ESTIMABLE}: the denominator is 0"
    notes[np.diff(analysis.targets.members.indptr) == 0] = f"{NOT_ESTIMABLE}: no unit has a value"
    return notes


def _confined(analysis: Analysis) -> Mask:
    """Ratios whose units all lie in one sampled PSU, where a variance of 0 would be an artefact."""
    targets, design = analysis.targets, analysis.chain.design
    by_psu = (abs(targets.numerators) + abs(targets.denominators)) @ design.psu_sums.T
    sampled = by_psu @ ~design.strata.whole[design.strata.of] > 0
    return np.asarray(targets.is_ratio & (np.diff(by_psu.tocsr().indptr) == 1) & sampled)


def _simple_random_variance(members: Sparse, scores: Sparse, weights: Vector) -> Vector:
    """The variance from a simple random sample of as many units from the domain's population."""
    count, size = np.diff(members.indptr), members @ weights
    squares = scores.power(2) @ weights
    spread = squares - quotient((scores @ weights) ** 2, size)
    spread = np.where(spread > 1e-12 * squares, spread, 0)
    correction = np.where(size > count * (1 + 1e-9), 1 - quotient(count, size), 1)
    return correction * size * quotient(spread, count - 1)
