"""The change in each estimate from one cycle to another."""

import numpy as np
import pandas as pd

from steelyard.errors import SteelyardError
from steelyard.methods.estimates.change import correlations, shared_psus
from steelyard.methods.estimates.intervals import reach
from steelyard.methods.estimates.targets import build_targets
from steelyard.methods.threads import single_threaded_blas
from steelyard.methods.variance import ESTIMATORS
from steelyard.survey.result import Result

_KEY = ["name", "domain"]


def _rows(result: Result) -> pd.DataFrame:
    """Each estimate once, under the recipe's first variance that is not wrong on purpose."""
    names = [name for name in result._recipe.variance_names() if not ESTIMATORS[name].caveat]
    if not names:
        raise SteelyardError("A change needs a variance that is not for comparison only.")
    rows = result.estimates[result.estimates.variance == names[0]].reset_index(drop=True)
    return rows[[*_KEY, "value", "se", "df"]].reset_index(names="row")


def change(old: Result, new: Result) -> pd.DataFrame:
    """Each estimate's difference, with a standard error that allows for the shared PSUs.

    `se_independent` is the standard error that ignores them. PSUs are matched by their stratum's
    codes and their own.
    """
    results, chains = (old, new), (old._chain, new._chain)
    if len({len(chain.design.psus.columns) for chain in chains}) > 1:
        raise SteelyardError("The two designs name their PSUs by different numbers of columns.")
    asked = [{(e.name, e.by): e for e in result._recipe.estimates} for result in results]
    for key in asked[0].keys() & asked[1].keys():
        if asked[0][key] != asked[1][key]:
            raise SteelyardError(f"The two recipes define the estimate '{key[0]}' differently.")
    both = _rows(old).merge(_rows(new), on=_KEY, suffixes=("_old", "_new"))
    if both.empty:
        raise SteelyardError("The two runs have no estimate in common.")
    targets = [
        build_targets(result._chain, result._recipe.estimates).select(both[f"row_{side}"].tolist())
        for result, side in zip(results, ("old", "new"), strict=True)
    ]
    shared = shared_psus(*(chain.design for chain in chains))
    with single_threaded_blas():
        correlation = correlations(chains, targets, shared)
    independent = both.se_old**2 + both.se_new**2
    se = np.sqrt(np.maximum(independent - 2 * correlation * both.se_old * both.se_new, 0))
    difference, df = both.value_new - both.value_old, np.minimum(both.df_old, both.df_new)
    half = reach(se.to_numpy(), df.to_numpy())
    return both[_KEY].assign(
        old=both.value_old,
        new=both.value_new,
        change=difference,
        se=se,
        df=df,
        lower=difference - half,
        upper=difference + half,
        se_independent=np.sqrt(independent),
        correlation=correlation,
        shared_psus=shared[0].size,
    )
