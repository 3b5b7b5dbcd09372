"""Damped Newton for one set of weights, and warm starts for a block of replicates."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from steelyard.methods.arrays import Block, Index, Sparse, Vector, quotient, scale_rows
from steelyard.methods.calibration.factored import Factored
from steelyard.methods.calibration.inverses import Inverse, disjoint_columns
from steelyard.methods.calibration.links import Link
from steelyard.methods.calibration.redundancy import Redundancy, find_redundancy

TOLERANCE = 1e-10
"""The relative error at which a control counts as met. The promise to users is 1e-9."""
_NEWTON_STEPS, _SEARCH_STEPS, _WARM_STEPS = 120, 80, 40
_PATIENCE = 4
"""The Newton steps before which nobody asks whether there is a solution."""
_SLOW = 0.8
_PIECE_ROWS = 8_192
_SLOPE_AT_BOUNDS = 1e-7


class Equations:
    """Σ d F(z'λ) x = t, with x the rows of `model` and z those of `instrument`.

    z is q x, or its mean over a cluster. λ has an entry for every control, 0 for redundant ones.
    """

    def __init__(self, model: Sparse, instrument: Sparse) -> None:
        self.model, self.instrument = model, instrument
        self.entries = model.T.tocsr()

    @cached_property
    def redundancy(self) -> Redundancy:
        return find_redundancy(self.instrument)

    @cached_property
    def _disjoint(self) -> bool:
        """Whether each row counts towards one control at most, as in poststratification."""
        return bool(np.diff((abs(self.model) + abs(self.instrument)).indptr).max(initial=0) <= 1)

    @cached_property
    def _disjoint_columns(self) -> Index:
        touched = abs(self.model) + abs(self.instrument)
        return disjoint_columns((touched.T @ touched).tocsr())

    @cached_property
    def _pieces(self) -> list[tuple[slice, Factored, Factored]]:
        """The rows in runs that stay in cache, each with its x and its z."""
        size = self.model.shape[0]
        count = math.ceil(size / _PIECE_ROWS)
        step, pieces = math.ceil(size / count), []
        for rows in (slice(start, start + step) for start in range(0, size, step)):
            model = Factored(self.model[rows] if step < size else self.model)
            same = self.instrument is self.model
            pieces.append((rows, model, model if same else Factored(self.instrument[rows])))
        return pieces

    def factors(self, link: Link, multipliers: Block, out: Block) -> None:
        """F(z'λ) for each row."""
        for rows, _, instrument in self._pieces:
            out[rows] = link.within(rows).factors(instrument.times(multipliers), overwrite=True)

    def solver(self, weights: Vector) -> Inverse:
        """(Σ weights x z')⁻¹ on the independent controls, and 0 for the others."""
        square = self.entries @ scale_rows(self.instrument, weights)
        return Inverse(square, self.redundancy.independent, self._disjoint_columns)

    def inverse(self, weights: Vector) -> Block:
        return self.solver(weights).dense()

    def achieved(self, weights: Block, link: Link, multipliers: Block) -> Block:
        totals = np.zeros(multipliers.shape)
        with np.errstate(invalid="ignore", over="ignore"):
            for rows, model, instrument in self._pieces:
                factors = link.within(rows).factors(instrument.times(multipliers), overwrite=True)
                factors *= weights[rows]
                totals += model.transposed_times(factors)
        return totals

    def _refutes(
        self, combination: Block, weights: Block, link: Link, targets: Block, scales: Block
    ) -> bool:
        """Whether this combination of the targets is more than any factors can give.

        Where there is no solution, the multipliers run off towards such a combination.
        """
        if not (link.bounds or link.limits):
            return False
        gains = weights * (self.model @ combination)
        least, greatest = link.extremes(weights.shape)
        most = gains[gains > 0] @ greatest[gains > 0] + gains[gains < 0] @ least[gains < 0]
        leeway = 10 * TOLERANCE * (np.abs(combination) * scales).sum()
        return bool((combination * targets).sum() > most + leeway)

    @np.errstate(invalid="ignore", over="ignore")
    def newton(
        self, weights: Block, link: Link, targets: Block, scales: Block, start: Block
    ) -> Block:
        """The best multipliers found for one column of weights. The caller judges them.

        Where there is no solution they run away, and any of the sums here may overflow.
        """
        multipliers, best, least = start, start, np.inf
        for step in range(_NEWTON_STEPS):
            shortfall = targets - self.achieved(weights, link, multipliers)
            error = np.abs(shortfall / scales).max()
            if error < least:
                best, least = multipliers, error
            if not np.isfinite(error):
                break
            if error <= TOLERANCE / 100 or (least <= TOLERANCE and error > least):
                break
            if step >= _PATIENCE and self._refutes(multipliers, weights, link, targets, scales):
                break
            slopes = weights * link.slopes(self.instrument @ multipliers, _SLOPE_AT_BOUNDS)
            direction = self.solver(slopes[:, 0]) @ shortfall
            if not np.isfinite(direction).all():
                break

            def descent(length: float, at: Block = multipliers, to: Block = direction) -> float:
                left = targets - self.achieved(weights, link, at + length * to)
                return float((to * left).sum())

            reach = np.abs(self.instrument @ direction).max(initial=0)
            longest = (
                min(1.0, 20 / reach) if link.method in ("raking", "propensity") and reach else 1.0
            )
            length = _step_length(descent, float((direction * shortfall).sum()), longest)
            multipliers = multipliers + length * direction
        return best

    def warm(
        self, weights: Block, link: Link, targets: Block, scales: Block, anchor: "Anchor"
    ) -> tuple[Block, Block]:
        """Multipliers and their shortfalls for a block, from the full sample's solution.

        Every column reuses the full sample's inverse Hessian, and stops by itself, so that its
        result does not depend on its neighbours. Slow columns get Newton steps of their own.
        """
        multipliers = np.repeat(anchor.multipliers, weights.shape[1], axis=1)
        if link.linear and self._disjoint:
            curvature = self.entries.multiply(self.instrument.T).tocsr() @ weights
            multipliers = quotient(targets - self.entries @ weights, curvature)
        shortfall = targets - self.achieved(weights, link, multipliers)
        errors = np.abs(shortfall / scales).max(axis=0)
        moving = errors > TOLERANCE
        for _ in range(_WARM_STEPS):
            if not moving.any():
                break
            with np.errstate(invalid="ignore", over="ignore"):
                trial = np.where(moving, multipliers + anchor.inverse @ shortfall, multipliers)
                left = targets - self.achieved(weights, link, trial)
                after = np.abs(left / scales).max(axis=0)
                moving &= after < _SLOW * errors
            multipliers = np.where(moving, trial, multipliers)
            shortfall, errors = np.where(moving, left, shortfall), np.where(moving, after, errors)
            moving &= errors > TOLERANCE
        for slow in np.flatnonzero(~(errors <= TOLERANCE)):
            one = slice(slow, slow + 1)
            own = weights[:, one], link.within((slice(None), one))
            found = self.newton(*own, targets[:, one], scales[:, one], multipliers[:, one])
            multipliers[:, one] = found
            shortfall[:, one] = targets[:, one] - self.achieved(*own, found)
            if not np.abs(shortfall[:, one] / scales[:, one]).max() <= 4 * TOLERANCE:
                break
        return multipliers, shortfall


class Anchor:
    """The full sample's solution, from which every replicate starts."""

    def __init__(
        self, equations: Equations, weights: Block, link: Link, targets: Block, scales: Block
    ) -> None:
        self.multipliers = equations.newton(weights, link, targets, scales, np.zeros_like(targets))
        u = equations.instrument @ self.multipliers
        self.inverse = equations.solver((weights * link.slopes(u, _SLOPE_AT_BOUNDS))[:, 0])


def _step_length(descent: Callable[[float], float], initial: float, longest: float) -> float:
    """A step that does not overshoot the minimum of the convex dual along the direction.

    `descent` is the rate at which the dual falls, which decreases along the way.
    """
    short, long, length = 0.0, longest, longest
    for _ in range(_SEARCH_STEPS if initial > 0 else 0):
        rate = descent(length)
        if not rate >= -0.1 * initial:
            long = length
        elif length < longest and rate > 0.5 * initial:
            short = length
        else:
            break
        length = (short + long) / 2 if short else long / 4
    return length
