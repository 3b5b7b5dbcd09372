"""Taking one drawn sample through the engine, and recording what came of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from steelyard.errors import Problems, SteelyardError
from steelyard.files.cleaning.sample import Sample
from steelyard.methods.arrays import Index
from steelyard.methods.calibration.controls import Control
from steelyard.methods.engine.chain import Chain
from steelyard.methods.engine.sweep import Execution
from steelyard.methods.engine.threads import map_in_order
from steelyard.methods.estimates.rows import analyse
from steelyard.methods.estimates.targets import build_targets
from steelyard.methods.variance import variances
from steelyard.methods.variance.analysis import Analysis, Variance
from steelyard.methods.variance.applicability import check_variances
from steelyard.schemas.recipe import Recipe, parse_recipe
from steelyard.survey.assembly import fit_full_sample
from steelyard.survey.inputs import Inputs

Columns = Mapping[str, NDArray[Any]]
"""Whole numbers are categories; floating-point numbers are values."""

FAY_JACKKNIFE = {"method": "jackknife", "fay": 0.4}
AS_FAY = {"replicate": "replicate, fay 0.4"}
"""The name of that jackknife's row, beside the one that deletes PSUs in full."""

# The samples are spread over the cores, so the replicates of one are not.
_ONE_THREAD = Execution(mapper=partial(map_in_order, threads=1))
_NEED_EVERY_REPLICATE = ("replicate", "second_order_jackknife")


class Outcome(NamedTuple):
    error: float
    """The estimate less the population's value."""
    variance: float
    degrees_of_freedom: int


Key = tuple[str, str]
"""The names of an estimate and of a variance estimator."""


@dataclass
class Trial:
    """What one sample gave."""

    outcomes: dict[Key, Outcome | str] = field(default_factory=dict)
    """Text is the reason why the sample gave nothing."""
    facts: dict[str, float] = field(default_factory=dict)


def study_recipe(design: Mapping[str, Any], **sections: Any) -> Recipe:
    """A recipe, checked now so that a fault in it is not counted against the samples."""
    recipe = parse_recipe({"design": {"id": "id", **design}, **sections})
    check_variances(recipe)
    return recipe


def as_sample(columns: Columns) -> Sample:
    arrays = {name: _as_array(values) for name, values in columns.items()}
    size = len(next(iter(columns.values())))
    return Sample(("id",), {"id": pa.array(np.arange(size)), **arrays})


def _as_array(values: NDArray[Any]) -> pa.Array:
    if values.dtype.kind == "f":
        return pa.array(values)
    labels, codes = np.unique(values, return_inverse=True)
    return pa.DictionaryArray.from_arrays(codes, pa.array(labels).cast(pa.string()))


def counts_of(column: str, codes: Index) -> list[Control]:
    """The population's count in each category."""
    found = zip(*np.unique(codes, return_counts=True), strict=True)
    return [Control({column: str(code)}, None, float(count)) for code, count in found]


def weigh_sample(
    trial: Trial,
    recipe: Recipe,
    inputs: Inputs,
    truths: Sequence[float],
    renamed: Mapping[str, str] | None = None,
) -> Analysis | None:
    """Record each of the recipe's estimates under each of its variance estimators.

    A refusal costs only the estimators that it concerns: a class that is empty in a replicate
    leaves those that need no replicates. Returns nothing if the full sample was refused.
    """
    names: list[str] = list(recipe.variance_names())
    found: dict[str, Variance | str] = {}
    analysis = None
    try:
        chain = fit_full_sample(recipe, inputs, Problems())
    except SteelyardError as error:
        found = dict.fromkeys(names, error.problems[0])
    else:
        analysis, found = _variances(chain, recipe, names)
    for row, (request, truth) in enumerate(zip(recipe.estimates, truths, strict=True)):
        for name, variance in found.items():
            key = request.name, (renamed or {}).get(name, name)
            if isinstance(variance, str):
                trial.outcomes[key] = variance
            else:
                assert analysis
                trial.outcomes[key] = outcome_of(variance, row, analysis.values[row] - truth)
    return analysis


def outcome_of(variance: Variance, row: int, error: float) -> Outcome | str:
    if np.isnan(error):
        return "the denominator is 0"
    if row in variance.gaps:
        return variance.gaps[row]
    if not 0 <= variance.values[row] < np.inf:
        return "the estimator gives no positive variance"
    return Outcome(float(error), float(variance.values[row]), variance.df)


def _variances(
    chain: Chain, recipe: Recipe, names: list[str]
) -> tuple[Analysis, dict[str, Variance | str]]:
    targets = build_targets(chain, recipe.estimates)
    found: dict[str, Variance | str] = {}
    try:
        analysis = analyse(chain, targets, _ONE_THREAD)
    except SteelyardError as error:
        analysis = Analysis(chain, targets, np.zeros((len(targets), 0)))
        found = {name: error.problems[0] for name in names if name in _NEED_EVERY_REPLICATE}
    rest = [name for name in names if name not in found]
    try:
        found.update(variances(analysis, rest))
    except SteelyardError:
        found.update({name: _alone(analysis, name) for name in rest})
    return analysis, {name: found[name] for name in names}


def _alone(analysis: Analysis, name: str) -> Variance | str:
    try:
        return variances(analysis, [name])[name]
    except SteelyardError as error:
        return error.problems[0]
