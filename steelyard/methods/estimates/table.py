"""The table of estimates: a row for each estimate, domain and variance estimator."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from steelyard.methods.arrays import Block, Mask, Sparse, Vector, quotient
from steelyard.methods.chain import Chain
from steelyard.methods.estimates.intervals import with_intervals
from steelyard.methods.estimates.replicated import ReplicateTotals
from steelyard.methods.estimates.targets import Targets, build_targets
from steelyard.methods.replicates.factors import check_results
from steelyard.methods.sweep import Execution, sweep
from steelyard.methods.variance import ESTIMATORS, variances
from steelyard.methods.variance.analysis import Analysis, Variance
from steelyard.schemas.estimates import EstimateSettings, ReleaseRule

Columns = dict[str, NDArray[Any]]

NOT_ESTIMABLE = "not estimable"
_TYPES: dict[str, type] = {
    **dict.fromkeys(["name", "domain", "variance"], object),
    **dict.fromkeys(["value", "se"], float),
    "df": int,
    **dict.fromkeys(["lower", "upper", "cv", "deff"], float),
    **dict.fromkeys(["n", "n_missing"], int),
    **dict.fromkeys(["note", "flag"], object),
}


def estimate(
    chain: Chain,
    requests: Sequence[EstimateSettings],
    estimators: Sequence[str],
    execution: Execution | None = None,
    release: Sequence[ReleaseRule] = (),
) -> tuple[Chain, Columns]:
    """Estimates, and the chain with every step fitted in every replicate."""
    if not requests:
        chain, _ = sweep(chain, _nothing, execution)
        return chain, {name: np.zeros(0, dtype=kind) for name, kind in _TYPES.items()}
    analysis = analyse(chain, build_targets(chain, requests), execution)
    return analysis.chain, tabulate(analysis, estimators, release)


def _nothing(_: object) -> None:
    return None


def analyse(chain: Chain, targets: Targets, execution: Execution | None = None) -> Analysis:
    replicated: Block = np.zeros((len(targets), 0))
    check_results(len(targets), chain.replicates, "`estimates` has", "rows")
    if len(chain.replicates):
        values = sparse.vstack([targets.numerators, targets.denominators], format="csr")
        chain, totals = sweep(chain, ReplicateTotals(chain, values), execution)
        replicated = targets.values(*np.split(np.hstack(totals[1:]), 2))
    else:
        chain = chain.with_parameters([stage.parameters for stage in chain.stages])
    return Analysis(chain, targets, replicated)


def tabulate(
    analysis: Analysis, estimators: Sequence[str], release: Sequence[ReleaseRule] = ()
) -> Columns:
    found = variances(analysis, estimators)
    parts = []
    for name, part in zip(found, rows_by(analysis, list(found.values())), strict=True):
        part["note"][part["note"] == ""] = ESTIMATORS[name].caveat
        parts.append(
            part | {"variance": np.full(len(part["n"]), name), "flag": _flags(part, release)}
        )
    return {
        key: np.stack([part[key] for part in parts], axis=1).ravel().astype(kind)
        for key, kind in _TYPES.items()
    }


def rows_by(analysis: Analysis, found: Sequence[Variance]) -> Iterator[Columns]:
    """The table's rows under each of some variances."""
    targets = analysis.targets
    simple = _simple_random_variance(targets.members, analysis.scores, analysis.chain.weights)
    confined = _confined(analysis)
    for variance in found:
        notes = _notes(analysis, variance, confined)
        squares = np.where(notes == "", variance.values, np.nan)
        values, errors, lower, upper = with_intervals(
            targets, analysis.values, np.sqrt(squares), variance.df
        )
        notes[(notes == "") & np.isnan(errors)] = (
            f"{NOT_ESTIMABLE}: the quantile's interval runs off the data, or covers one value"
        )
        yield {
            "name": np.array(targets.names, dtype=object),
            "domain": np.array(targets.domains, dtype=object),
            "value": values,
            "se": errors,
            "df": np.full(len(targets), variance.df),
            "lower": lower,
            "upper": upper,
            "cv": quotient(errors, np.abs(values), np.nan),
            "deff": quotient(squares, simple, np.nan),
            "n": np.diff(targets.members.indptr),
            "n_missing": targets.missing,
            "note": notes,
        }


def _flags(rows: Columns, release: Sequence[ReleaseRule]) -> NDArray[np.object_]:
    """The flag of the first rule that each row breaks. A row with no CV breaks any limit on it."""
    flags = np.full(len(rows["n"]), "", dtype=object)
    for rule in reversed(release):
        flags[rows["n"] < (rule.min_n or 0)] = rule.flag
        if rule.max_cv:
            flags[~(rows["cv"] <= rule.max_cv)] = rule.flag
    return flags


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
