"""Whether replicate r of one cycle continues replicate r of another."""

import numpy as np

from steelyard.methods.arrays import Index
from steelyard.methods.engine.chain import Chain
from steelyard.methods.replicates.lineage import are_related, group_names

LATER = "later stages and responses are taken as independent between cycles"
_SMALL_FRACTION = 0.05
"""Up to this, what a correction takes from the variance of replacing PSUs does not matter."""


def _directions(chain: Chain, psus: Index) -> Index:
    replicates = chain.replicates
    return np.sign(replicates.levels - 1).astype(np.int8)[replicates.codes[:, psus]]


def _last_units(chain: Chain) -> list[tuple[str, ...]]:
    settings = chain.design.settings
    later = [column for stage in settings.later_stages for column in stage.columns(settings.id)]
    everyone = np.ones(len(chain.units), dtype=bool)
    return chain.units.cross([*chain.design.psus.columns, *later], everyone, "").spellings()


def has_later_variance(chain: Chain) -> bool:
    """Whether some of its variance comes from draws that no cycle continues from another."""
    design = chain.design
    return bool(
        design.later_stages or any(chain.selections(True, design.settings.response_variance))
    )


def shrinks_rotation(chain: Chain) -> bool:
    """Whether a correction takes much from the variance that comes of replacing PSUs."""
    fractions = chain.design.strata.fractions(chain.replicates.fpc)
    return bool((fractions[fractions < 1] > _SMALL_FRACTION).any())


def are_paired(old: Chain, new: Chain, shared: tuple[Index, Index]) -> bool:
    """`shared` has the positions, in each design, of the PSUs that are in both.

    Supplied replicates are paired if their columns agree, and those from a `group` column if the
    groups do. Any others need the same PSUs, with the same factors, or to be a panel's draws.
    """
    first, second = old.replicates, new.replicates
    if not (first.settings and second.settings and len(first) == len(second) > 0):
        return False
    if first.method != second.method:
        return False
    if (
        first.times is not None
        and second.times is not None
        and are_related(first.lineage, second.lineage)
    ):
        return not (shrinks_rotation(old) or shrinks_rotation(new))
    if first.method == "supplied":
        return first.settings.number_columns() == second.settings.number_columns()
    same_psus = shared[0].size == len(old.design.psus) == len(new.design.psus)
    if first.settings.group and second.settings.group:
        if group_names(old.design, old.units, first.settings.group) != group_names(
            new.design, new.units, second.settings.group
        ):
            return False
        # A correction would also shrink the variance that comes from replacing PSUs.
        if not same_psus and first.fpc and old.design.strata.fractions().any():
            return False
    elif not same_psus:
        return False
    if old.design.later_stages or new.design.later_stages:
        return _last_units(old) == _last_units(new) and np.array_equal(first.codes, second.codes)
    return np.array_equal(_directions(old, shared[0]), _directions(new, shared[1]))
