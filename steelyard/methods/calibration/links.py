"""The function F that turns z'λ into an adjustment factor (Deville and Särndal)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from steelyard.methods.arrays import Block

_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True, eq=False)
class Link:
    method: str
    bounds: tuple[float, float] | None = None
    limits: tuple[Block, Block] | None = None
    """Further bounds that differ by row and replicate."""

    @property
    def linear(self) -> bool:
        return self.method in ("linear", "poststratify") and not (self.bounds or self.limits)

    def within(self, part: slice | tuple[slice, slice]) -> "Link":
        """The link for some of the rows and replicates."""
        if self.limits is None:
            return self
        return replace(self, limits=(self.limits[0][part], self.limits[1][part]))

    def _smooth(self, u: Block, overwrite: bool = False) -> Block:
        if self.method == "raking":
            return np.exp(u, out=u if overwrite else None)
        if self.method == "propensity":
            return special.expit(u)
        if self.method != "logit":
            return 1 + u
        assert self.bounds
        low, high = self.bounds
        growth = np.exp(np.minimum(u * (high - low) / ((1 - low) * (high - 1)), _LARGEST_EXPONENT))
        return low + (high - low) * (1 - low) * growth / ((high - 1) + (1 - low) * growth)

    def _clipped(self, factors: Block) -> Block:
        for bounds in (self.bounds, self.limits):
            if bounds:
                factors = np.clip(factors, *bounds)
        return factors

    def extremes(self, shape: tuple[int, ...]) -> tuple[Block, Block]:
        """The least and the greatest factor that each row can reach, or come close to."""
        least = 0.0 if self.method in ("raking", "propensity") else -np.inf
        most = 1.0 if self.method == "propensity" else np.inf
        return self._clipped(np.full(shape, least)), self._clipped(np.full(shape, most))

    def factors(self, u: Block, overwrite: bool = False) -> Block:
        """F(u). A search may overshoot to infinity, which its caller treats as too far."""
        with np.errstate(over="ignore"):
            return self._clipped(self._smooth(u, overwrite))

    def slopes(self, u: Block, at_bounds: float = 0.0) -> Block:
        """F'(u), and `at_bounds` times the factor where it is clipped."""
        with np.errstate(over="ignore"):
            smooth = self._smooth(u)
        slopes: Block
        if self.method == "logit":
            assert self.bounds
            low, high = self.bounds
            slopes = (smooth - low) * (high - smooth) / ((1 - low) * (high - 1))
            slopes = np.maximum(slopes, at_bounds)
        elif self.method == "propensity":
            slopes = smooth * special.expit(-u)
        else:
            slopes = smooth if self.method == "raking" else np.ones_like(u)
        if not (self.bounds or self.limits):
            return slopes
        clipped = self._clipped(smooth)
        return np.where(clipped == smooth, slopes, at_bounds * np.maximum(clipped, 1))
