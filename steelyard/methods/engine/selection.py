"""A step seen as a further stage of sampling, whose variance a correction would shrink."""

from dataclasses import dataclass, replace

import numpy as np

from steelyard.methods.arrays import Index, Mask, Vector, combine, count_of, quotient, ranks


@dataclass(frozen=True, eq=False)
class Selection:
    """The draw of a step's receivers, from among them and its donors."""

    is_phase: bool
    """Drawn by design, and not by who responded."""
    rates: Vector
    """For each group, a receiver's chance 1 / a."""
    inflations: Vector
    """For each group, m / (m - 1) for its class's m receivers; 0 where m is 1."""
    households: Index | None = None
    """Each unit's, where whole households are drawn."""

    def by_households(self, households: Index, groups: Index, receivers: Mask) -> "Selection":
        """The same draw, with m counting households, as many to a unit as there are overall."""
        classes = ranks(self.inflations)[groups[receivers]]
        share = count_of(combine([classes, households[receivers]], classes.size)) / classes.size
        counts = share * quotient(self.inflations, self.inflations - 1)
        lifted = inflations(np.maximum(np.round(counts), 1))
        return replace(self, inflations=lifted, households=households)


def inflations(receivers: Vector | Index, parameters: int = 1) -> Vector:
    """What makes a sum of squared residuals unbiased, and 0 where none are free."""
    return quotient(receivers, np.maximum(receivers - parameters, 0))
