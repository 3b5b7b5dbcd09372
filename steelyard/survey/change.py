"""The change in each estimate from one cycle to another."""

import numpy as np
import pandas as pd

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import Index, Vector
from steelyard.methods.engine.chain import Chain
from steelyard.methods.engine.threads import single_threaded_blas
from steelyard.methods.estimates.intervals import reach
from steelyard.methods.estimates.overlap import (
    psu_correlations,
    replicate_correlations,
    shared_psus,
)
from steelyard.methods.estimates.pairing import (
    LATER,
    are_paired,
    has_later_variance,
    shrinks_rotation,
)
from steelyard.methods.estimates.targets import Targets, build_targets
from steelyard.methods.replicates.lineage import are_related
from steelyard.methods.series.points import joined
from steelyard.methods.variance import ESTIMATORS
from steelyard.schemas.recipe import Recipe
from steelyard.schemas.sample_design import ReplicateSettings
from steelyard.survey.result import Result, weighting_of
from steelyard.survey.weighting import Weighting

_KEY = ["name", "domain"]
_CONTROLS = "the errors of the estimated controls are taken as independent between cycles"
_INDEPENDENT = "the cycles are taken as independent"
ROTATION = (
    "the standard error may be too low, as the correction also shrinks the variance that comes "
    "from replacing PSUs"
)


def main_variance(recipe: Recipe) -> str:
    """The recipe's first variance that is not wrong on purpose."""
    names = [name for name in recipe.variance_names() if not ESTIMATORS[name].caveat]
    if not names:
        raise SteelyardError("A change needs a variance that is not for comparison only.")
    return names[0]


def _rows(result: Weighting) -> pd.DataFrame:
    rows = result.estimates()
    rows = rows[rows.variance == main_variance(result.recipe)]
    return rows.reset_index(drop=True)[[*_KEY, "value", "se", "df", "note"]].reset_index(
        names="row"
    )


def _correlations(
    results: tuple[Weighting, Weighting], targets: list[Targets]
) -> tuple[Vector, int, str]:
    """Each pair's correlation, the number of shared PSUs, and what a reader should know."""
    recipes, chains = [r.recipe for r in results], [r.chain for r in results]
    shared: tuple[Index, Index] = (np.zeros(0, dtype=int), np.zeros(0, dtype=int))
    if not (numbered := not all(recipe.names_psus() for recipe in recipes)):
        shared = shared_psus(chains[0].design, chains[1].design)
    count = shared[0].size
    replicated = [recipe.replicates for recipe in recipes if main_variance(recipe) == "replicate"]
    later = LATER if count and any(map(has_later_variance, chains)) else ""
    # Only the replicates see the error that a composite carries from one cycle into the next.
    composite = any(recipe.composites() for recipe in recipes)
    related = composite and are_related(*(chain.replicates.lineage for chain in chains))
    if len(replicated) == 2 and (related or are_paired(chains[0], chains[1], shared)):
        draws = [[redraw.key for redraw in chain.redraws] for chain in chains]
        alike = chains[0].replicates.method == "bootstrap" and draws[0] == draws[1]
        rotates = any(count < len(chain.design.psus) for chain in chains)
        is_shrunk = related and rotates and any(map(shrinks_rotation, chains))
        if chains[0].replicates.times is not None:
            # A panel carries the draws of its PSUs alone.
            alike = alike and np.array_equal(chains[0].replicates.codes, chains[1].replicates.codes)
        note = joined(ROTATION if is_shrunk else "", "" if alike else later)
        return replicate_correlations(chains, targets), count, note
    if any(chain.control_replicates for chain in chains):
        later = joined(later, _CONTROLS)
    independent = np.zeros(len(targets[0]))
    if numbered:
        return independent, 0, f"{_INDEPENDENT}, as a derived row number matches no unit"
    if count and (composite or any(_sees_more_than_psus(s, chains[0]) for s in replicated if s)):
        return independent, count, f"{_INDEPENDENT}, as their replicates are not paired"
    return psu_correlations(chains, targets, shared), count, later


def _sees_more_than_psus(settings: ReplicateSettings, chain: Chain) -> bool:
    """Whether the replicates know of an order or a clustering that the design does not."""
    groups_cluster = settings.group and not chain.design.settings.given("psu", "frame_size", "fpc")
    return settings.method in ("sdr", "supplied") or bool(groups_cluster)


def change(old: Result, new: Result) -> pd.DataFrame:
    """Each estimate's difference, with a standard error that allows for the shared PSUs.

    It follows the replicates where those are paired. Otherwise PSUs are matched by their stratum's
    codes and their own. `se_independent` is the standard error that ignores the overlap.
    """
    return change_between(weighting_of(old), weighting_of(new))


def change_between(old: Weighting, new: Weighting) -> pd.DataFrame:
    results = old, new
    if len({len(result.chain.design.psus.columns) for result in results}) > 1:
        raise SteelyardError("The two designs name their PSUs by different numbers of columns.")
    asked = [{(e.name, e.by): e for e in result.recipe.estimates} for result in results]
    for key in asked[0].keys() & asked[1].keys():
        if asked[0][key] != asked[1][key]:
            raise SteelyardError(f"The two recipes define the estimate '{key[0]}' differently.")
    both = _rows(results[0]).merge(_rows(results[1]), on=_KEY, suffixes=("_old", "_new"))
    if both.empty:
        raise SteelyardError("The two runs have no estimate in common.")
    targets = [
        build_targets(result.chain, result.recipe.estimates).select(both[f"row_{side}"].tolist())
        for result, side in zip(results, ("old", "new"), strict=True)
    ]
    with single_threaded_blas():
        correlation, shared, note = _correlations(results, targets)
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
        shared_psus=shared,
        note=[joined(note, *own) for own in zip(both.note_old, both.note_new, strict=True)],
    )
