"""Carrying the bootstrap's draws from one cycle to the next, as Statistics Canada does."""

from dataclasses import dataclass

import numpy as np

from steelyard.methods.arrays import Index
from steelyard.methods.replicates.factors import generator
from steelyard.methods.sampling.strata import Strata


@dataclass(frozen=True, eq=False)
class EarlierDraws:
    cycle: str
    """This one, which seeds whatever is drawn anew."""
    lineage: tuple[str, ...]
    strata: Strata
    times: Index
    """Replicates by the earlier PSUs: how often each was drawn."""
    continued: Index
    """For each of this cycle's PSUs, its position among the earlier ones; -1 if it is new."""


class Carrier:
    def __init__(self, earlier: EarlierDraws, strata: Strata, seed: int | None) -> None:
        self._earlier, self._strata, self._seed = earlier, strata, seed
        before = earlier.strata
        self._places = {key: stratum for stratum, key in enumerate(before.keys)}
        # A stratum taken whole, or with one PSU, had no draws.
        self._was_drawn = before.sums @ earlier.times[0] > 0
        self._has_left = ~np.isin(np.arange(before.of.size), earlier.continued)

    def times(self, stratum: int) -> Index | None:
        """Replicates by the stratum's PSUs; None if it has nothing to continue.

        A PSU that stays keeps its number of draws, and a new one inherits that of one that left.
        A further new one draws Binomial(n - 1, 1 / n). The sum is then restored to n - 1 among
        the others alone, which leaves the draws exactly as likely as fresh ones.
        """
        earlier, key = self._earlier, self._strata.keys[stratum]
        sources = earlier.continued[self._strata.members[stratum]]
        sources = np.where(self._was_drawn[earlier.strata.of[sources]], sources, -1)
        if (before := self._places.get(key)) is not None and self._was_drawn[before]:
            members = earlier.strata.members[before]
            left, new = members[self._has_left[members]], np.flatnonzero(sources < 0)
            sources[new[: left.size]] = left[: new.size]
        if (sources < 0).all():
            return None
        random, size = generator(self._seed, [earlier.cycle, *key]), sources.size
        origins = np.where(sources >= 0, earlier.strata.of[sources], -1)
        groups = [np.flatnonzero(origins == origin) for origin in np.unique(origins[sources >= 0])]
        held: list[Index] = [earlier.times[:, sources[group]].astype(np.int64) for group in groups]
        if len(groups) == 1:
            times = random.multinomial(size - 1, np.full(size, 1 / size), len(earlier.times))
            dues = [times[:, groups[0]].sum(axis=1)]
        else:
            times, dues = np.zeros((len(earlier.times), size), np.int64), _dues(held, size, random)
            if (new := np.flatnonzero(sources < 0)).size:
                rest = size - 1 - np.sum(dues, axis=0)
                times[:, new] = random.multinomial(rest, np.full(new.size, 1 / new.size))
        for group, own, due in zip(groups, held, dues, strict=True):
            times[:, group] = _restored(own, due, random) if group.size > 1 else due[:, None]
        return times


def _dues(held: list[Index], size: int, random: np.random.Generator) -> list[Index]:
    """How many of a stratum's draws go to the PSUs from each of several earlier strata.

    What they hold varies too little, as each earlier stratum had a fixed sum. So each number is a
    fresh binomial one, which is large in the replicates where those PSUs held many.
    """
    from scipy.stats import binom

    count, dues = len(held[0]), []
    draws, psus = np.full(count, size - 1), size
    for own in held:
        ranks = np.argsort(np.argsort(own.sum(axis=1) + random.random(count)))
        chances, share = (ranks + random.random(count)) / count, own.shape[1] / psus
        due = binom.ppf(chances, draws, share).astype(np.int64)
        dues.append(due)
        draws, psus = draws - due, psus - own.shape[1]
    return dues


def _restored(times: Index, due: Index, random: np.random.Generator) -> Index:
    """Draws are added to PSUs at random, or removed at random, until each row has its due."""
    size = times.shape[1]
    for row, surplus in zip(times, times.sum(axis=1) - due, strict=True):
        if surplus > 0:
            draws = np.repeat(np.arange(size), row)
            row -= np.bincount(random.choice(draws, surplus, replace=False), minlength=size)
        elif surplus < 0:
            row += np.bincount(random.integers(size, size=-surplus), minlength=size)
    return times
