"""Drawing a response or a later phase again, in each bootstrap replicate."""

import hashlib
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from steelyard.methods.arrays import Block, Index, Vector, quotient
from steelyard.methods.replicates.bootstrap import later_shrinking

if TYPE_CHECKING:
    from steelyard.methods.engine.chain import Chain
    from steelyard.methods.engine.selection import Selection

_MIXERS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_FURTHEST_DOWN = 0.8
_STRIDE = 0x9E3779B97F4A7C15


@dataclass(frozen=True, eq=False)
class Redraw:
    """Gives each receiver an independent factor of mean 1, before its step is redone.

    The factors are not stored. They follow from a hash, which no library's version can change.
    """

    key: int
    size: int
    """The number of units in the sample."""
    receivers: Index
    ranks: Index
    """For each receiver, a number that row order does not change. A household shares one."""
    downs: Vector
    ups: Vector
    """The two moves that a receiver's factor can make. Their product is its variance."""

    def factors(self, numbers: range) -> Block:
        """Units by replicates."""
        factors = np.ones((self.size, len(numbers)))
        if numbers.start:
            down, up = self.downs[:, None], self.ups[:, None]
            rises = self._uniform(numbers) * (up + down) < down
            factors[self.receivers] += np.where(rises, up, -down)
        return factors

    def _uniform(self, numbers: range) -> Block:
        """SplitMix64 (Steele, Lea and Flood), at a place set by the receiver and the replicate."""
        places = (self.ranks.astype(np.uint64)[:, None] << 20) + np.array(numbers, dtype=np.uint64)
        state = places * np.uint64(_STRIDE) + np.uint64(self.key)
        for shift, multiplier in _MIXERS:
            state = (state ^ (state >> shift)) * np.uint64(multiplier)
        return (state ^ (state >> 31)) / 2.0**64


def _moves(v: Vector, earlier: Vector) -> tuple[Vector, Vector]:
    """Two moves with the variance v, for factors that multiply others of the variance `earlier`.

    Dividing by a small class's own sum biases the variance, unless the factors' third moment is
    1.5 times their variance squared. The moves are skewed so that their product comes near that.
    """
    third = earlier**1.5
    both = earlier + v + earlier * v
    wanted = 1.5 * (both**2 - earlier**2) - 6 * earlier * v - 3 * third * v
    skew = quotient(wanted / (1 + 3 * earlier + third), v)
    downs = np.minimum((np.sqrt(skew**2 + 4 * v) - skew) / 2, _FURTHEST_DOWN)
    return downs, quotient(v, downs)


def build_redraw(
    chain: "Chain", position: int, selection: "Selection", fractions: Vector
) -> Redraw | None:
    """For a step whose variance is to be added back `fractions` times. None if no unit would move.

    Two cycles share their draws only if the very same units responded in both.
    """
    stage, design, settings = chain.stages[position], chain.design, chain.replicates.settings
    assert settings
    receivers = np.flatnonzero(stage.receivers)
    earlier, shrinking = later_shrinking(
        design, fractions, settings.fpc, chain.replicates.scales.sum()
    )
    own = ((1 - selection.rates) * selection.inflations)[stage.step.groups]
    if not (variances := (shrinking**2 * own)[receivers].clip(0)).any():
        return None
    ids = chain.units.cross(design.settings.id, stage.receivers, "`design`")
    text = json.dumps([1 if settings.seed is None else settings.seed, position, ids.labels])
    key = int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])
    ranks = ids.codes if selection.households is None else selection.households
    moves = _moves(variances, earlier[receivers])
    return Redraw(key, ranks.size, receivers, ranks[receivers], *moves)
