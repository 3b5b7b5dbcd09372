"""The weighted distribution of a column in a domain, from which quantiles are read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from steelyard.methods.arrays import Index, Vector


@dataclass(frozen=True, eq=False)
class Distribution:
    """A domain's values in order, the share of its weight up to each, and a quantile's level."""

    values: Vector
    shares: Vector
    counts: Index
    """The number of units with each value."""
    probability: float

    def _position(self, probability: float) -> int:
        return min(int(self.shares.searchsorted(probability - 1e-12)), self.values.size - 1)

    @cached_property
    def _place(self) -> int:
        """The quantile's position."""
        return self._position(self.probability)

    @property
    def share(self) -> float:
        """The share at or below the quantile."""
        return float(self.shares[self._place]) if self.values.size else np.nan

    @property
    def is_tied(self) -> bool:
        return bool(self.values.size and self.counts[self._place] > 1)

    @property
    def cut(self) -> float:
        """The value at which the share's variance is taken: the quantile, unless units tie for
        the largest value, where the share is always 1."""
        position = self._place
        if self.is_tied and 0 < position == self.values.size - 1:
            return float(self.values[position - 1])
        return self.at(self.probability)

    def at(self, probability: float) -> float:
        """The least value with at least this share at or below it."""
        if not (self.values.size and 0 <= probability <= 1 + 1e-12):
            return np.nan
        return float(self.values[self._position(probability)])

    @property
    def slope(self) -> float:
        """About how far the quantile moves with the share: 1 over the density. Always positive."""
        if self.values.size < 2:
            return 1.0
        p = self.probability
        half = 2 * np.sqrt(p * (1 - p) / self.counts.sum())
        low, high = max(p - half, 0), min(p + half, 1)
        rise = self.at(high) - self.at(low)
        return float(rise / (high - low) if rise > 0 else self.values[-1] - self.values[0])
