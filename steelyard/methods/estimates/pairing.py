"""Whether replicate r of one cycle continues replicate r of another."""

import numpy as np

from steelyard.methods.arrays import Index, representatives
from steelyard.methods.engine.chain import Chain


def _group_names(chain: Chain, column: str) -> set[tuple[tuple[str, ...], str]]:
    design, groups = chain.design, chain.units.categories(column)
    pairs = np.unique([design.strata.of, groups.codes[representatives(design.psu)]], axis=1)
    return {(design.strata.keys[stratum], groups.key(group)) for stratum, group in pairs.T.tolist()}


def _directions(chain: Chain, psus: Index) -> Index:
    replicates = chain.replicates
    return np.sign(replicates.levels - 1).astype(np.int8)[replicates.codes[:, psus]]


def _last_units(chain: Chain) -> list[tuple[str, ...]]:
    settings = chain.design.settings
    later = [column for stage in settings.later_stages for column in stage.columns(settings.id)]
    everyone = np.ones(len(chain.units), dtype=bool)
    return chain.units.cross([*chain.design.psus.columns, *later], everyone, "").spellings()


def are_paired(old: Chain, new: Chain, shared: tuple[Index, Index]) -> bool:
    """`shared` has the positions, in each design, of the PSUs that are in both.

    Supplied replicates are paired if their columns agree, and those from a `group` column if the
    groups do. Any others need the same PSUs, with the same factors.
    """
    first, second = old.replicates, new.replicates
    if not (first.settings and second.settings and len(first) == len(second) > 0):
        return False
    if first.method != second.method:
        return False
    if first.method == "supplied":
        return first.settings.number_columns() == second.settings.number_columns()
    same_psus = shared[0].size == len(old.design.psus) == len(new.design.psus)
    if first.settings.group and second.settings.group:
        if _group_names(old, first.settings.group) != _group_names(new, second.settings.group):
            return False
        # A correction would also shrink the variance that comes from replacing PSUs.
        if not same_psus and first.fpc and old.design.strata.fractions().any():
            return False
    elif not same_psus:
        return False
    if old.design.later_stages or new.design.later_stages:
        return _last_units(old) == _last_units(new) and np.array_equal(first.codes, second.codes)
    return np.array_equal(_directions(old, shared[0]), _directions(new, shared[1]))
